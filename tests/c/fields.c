/* What the tests read of the structs, since ctypes does not know their layout. */
#include "lqglink_link.h"

const size_t sizes[] = {sizeof(lqglink_sensor), sizeof(lqglink_controller),
                        sizeof(lqglink_sensor_link), sizeof(lqglink_controller_link)};

int64_t sensor_bits(const lqglink_sensor *sensor) { return sensor->bits; }
int64_t sensor_sample(const lqglink_sensor *sensor) { return sensor->sample; }
#ifdef LQGLINK_GATES /* Released firmware has neither count. */
int64_t sensor_missing(const lqglink_sensor *sensor) { return sensor->missing_readings; }
#if LQGLINK_GATES
int64_t sensor_rejected(const lqglink_sensor *sensor) { return sensor->rejected_readings; }
#endif
#endif
int64_t controller_age(const lqglink_controller *controller) { return controller->age; }
int64_t controller_sample(const lqglink_controller *controller) { return controller->sample; }
int64_t sensor_status(const lqglink_sensor_link *link) { return link->status; }
int64_t controller_status(const lqglink_controller_link *link) { return link->status; }
#ifdef LQGLINK_TIMES
#include "lqglink_line.h"
#define WAIT(end) (end->has_clock ? end->line.times[LQGLINK_DUE] : -1000000)
int64_t controller_latency(const lqglink_controller_link *link) { return link->clock.latency; }
int64_t controller_fault(const lqglink_sensor_link *link) { return link->controller_fault; }
#else
#define WAIT(end) (end->due_at - end->line.now)
#endif
int64_t sensor_wait(const lqglink_sensor_link *end) { return WAIT(end); }
int64_t controller_wait(const lqglink_controller_link *end) { return WAIT(end); }
#ifdef LQGLINK_SET_POINT_BYTES
#if LQGLINK_TRACKED
double sensor_feedforward(const lqglink_sensor *end) { return end->tracker.feedforward[0]; }
double controller_feedforward(const lqglink_controller *end) { return end->tracker.feedforward[0]; }
double sensor_estimate(const lqglink_sensor *end) { return end->estimate[0]; }
double controller_estimate(const lqglink_controller *end) { return end->estimate[0]; }
int64_t sensor_set_point_status(const lqglink_sensor_link *end) { return end->set_point.status; }
int64_t controller_set_point_status(const lqglink_controller_link *end)
{
    return end->set_point.status;
}
#endif
#endif
