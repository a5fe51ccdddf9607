/* The sensor: it filters the measurement, and quantizes and codes what the controller lacks.
 *
 * `estimate` is a copy of the controller's. `in_flight` is a ring of the innovations that have yet
 * to take effect there, with zeros where none was sent.
 */
#include <string.h>

#include "lqglink_observer.h"

#define EVENT_THRESHOLD 4 /* in quantizer steps: the least innovation that triggers a packet */
#define RING (LQGLINK_DELAY + 1)

void lqglink_sensor_init(lqglink_sensor *sensor, uint64_t seed)
{
    memset(sensor, 0, sizeof *sensor);
    sensor->seed = seed;
#if LQGLINK_OBSERVES
    sensor->age = 1;
    sensor->unchecked = LQGLINK_FIRST_READINGS;
#endif
}

#if LQGLINK_GATES || LQGLINK_PROJECTS || LQGLINK_HAS_OPERATING_POINT
const lqglink_real *lqglink_deviation_of(const lqglink_real reading[], lqglink_real room[])
{
    if (!reading) {
        return NULL;
    }
    lqglink_real deviation[LQGLINK_OUTPUTS];
    for (int i = 0; i < LQGLINK_OUTPUTS; i++) {
        deviation[i] = reading[i] - LQGLINK_OPERATING_POINT(i);
    }
#if LQGLINK_PROJECTS
    for (int i = 0; i < LQGLINK_MODEL_OUTPUTS; i++) {
        room[i] = lqglink_row_times(lqglink_projection[i], deviation, LQGLINK_OUTPUTS);
    }
#else
    memcpy(room, deviation, sizeof deviation);
#endif
    return LQGLINK_GATES && !is_finite(room) ? NULL : room;
}
#endif

/* C (x - estimate), less the corrections in flight. Returns its squared length. */
static lqglink_real find_innovation(const lqglink_sensor *sensor, lqglink_real innovation[])
{
    lqglink_real error[LQGLINK_STATES], length = 0;
    for (int i = 0; i < LQGLINK_STATES; i++) {
        error[i] = sensor->state[i] - sensor->estimate[i];
    }
    for (int i = 0; i < LQGLINK_RANK; i++) {
        innovation[i] = lqglink_row_times(lqglink_channel[i], error, LQGLINK_STATES);
#if LQGLINK_DELAY
        for (int age = 1; age < RING; age++) {
            const lqglink_real *sent = sensor->in_flight[(sensor->newest + RING - age) % RING];
            innovation[i] -=
                lqglink_row_times(lqglink_impulse_response[age - 1][i], sent, LQGLINK_RANK);
        }
#endif
        length += innovation[i] * innovation[i];
    }
    return length;
}

/* Does as the controller will with the packet that is due, and goes on to the next sample. */
static void predict(lqglink_sensor *sensor)
{
    lqglink_real input[LQGLINK_INPUTS];
    sensor->newest = (uint16_t)((sensor->newest + 1) % RING);
    lqglink_correct(sensor->estimate, sensor->in_flight[sensor->newest]);
    memset(sensor->in_flight[sensor->newest], 0, sizeof sensor->in_flight[0]);
    lqglink_control_and_predict(sensor->estimate, input);
#if LQGLINK_STEERS
    lqglink_apply_tracking(LQGLINK_TRACKER_OF(sensor), sensor->sample, input, sensor->estimate);
#endif
    sensor->sample++;
    predict_state(sensor, input);
}

/* Only an event-triggered design has a heartbeat, and may hold a packet back. */
static bool is_triggered(const lqglink_sensor *sensor, lqglink_real squared_length)
{
#if LQGLINK_HEARTBEAT
    bool is_below_threshold = squared_length < EVENT_THRESHOLD * EVENT_THRESHOLD;
    return !is_below_threshold || sensor->sample >= sensor->next_heartbeat;
#else
    (void)sensor, (void)squared_length;
    return true;
#endif
}

#if LQGLINK_REPEATS
/* Earlier codewords, as far back as their numbers run without a gap. */
static void append_redundancy(lqglink_sensor *sensor, lqglink_writer *body, int64_t number)
{
    uint32_t own = body->position;
    int count = number == sensor->last_number + 1 ? (int)sensor->kept_count : 0;
    for (int back = 0; back < count; back++) {
        lqglink_reader kept = {sensor->kept[back].bytes, 0, sensor->kept[back].bits, false};
        while (kept.position < kept.end) {
            lqglink_write_bit(body, lqglink_read_bit(&kept));
        }
    }
    memmove(sensor->kept + 1, sensor->kept, sizeof sensor->kept - sizeof sensor->kept[0]);
    memcpy(sensor->kept[0].bytes, body->bytes, (size_t)((own + 7) / 8));
    sensor->kept[0].bits = own;
    sensor->kept_count = (uint16_t)(count + (count < LQGLINK_REPEATS));
    sensor->repeated_bits = body->position - own;
}
#endif

static size_t write_packet(lqglink_sensor *sensor, lqglink_real innovation[], uint8_t packet[])
{
    lqglink_component components[LQGLINK_RANK];
    lqglink_draw_dither(components, sensor->seed, sensor->sample);
#if LQGLINK_REMINDS
    lqglink_add_consensus_term(sensor->estimate, 1, innovation);
#endif
    lqglink_quantize(components, innovation);
    lqglink_subtract_dither(components, sensor->in_flight[sensor->newest]);
#if LQGLINK_REMINDS
    lqglink_add_consensus_term(sensor->estimate, -1, sensor->in_flight[sensor->newest]);
#endif

    int64_t number = lqglink_first_packet_from(sensor->sample);
    packet[LQGLINK_HEADER_BYTES - 1] = (uint8_t)number;
    packet[0] = (uint8_t)(number >> (8 * LQGLINK_HEADER_BYTES - 8) & 0x7F);
    lqglink_writer body = {packet + LQGLINK_HEADER_BYTES, 0};
    lqglink_write_codeword(&body, components);
#if LQGLINK_REPEATS
    append_redundancy(sensor, &body, number);
#endif
    sensor->bits = body.position;
    if (LQGLINK_REPEATS) {
        lqglink_write_bit(&body, 1);
    }
    sensor->last_number = number;
#if LQGLINK_HEARTBEAT
    sensor->next_heartbeat = sensor->sample + LQGLINK_HEARTBEAT;
#endif
    return LQGLINK_HEADER_BYTES + (size_t)((body.position + 7) / 8);
}

size_t lqglink_sensor_take(lqglink_sensor *sensor, const lqglink_real measurement[],
                           uint8_t packet[], bool may_send)
{
    size_t size = 0;
    sensor->bits = sensor->repeated_bits = 0;
    if (!LQGLINK_GATES && measurement && !is_finite(measurement)) {
        sensor->not_finite++;
        lqglink_sensor_skip(sensor, 1);
        return 0;
    }
    observe(sensor, measurement);
    if (measurement) {
        sensor->unread = 0;
    } else {
        sensor->unread = count_on(sensor->unread, 1, UINT32_MAX);
        sensor->missing_readings++;
    }
    if (may_send && lqglink_is_due(sensor->sample)) {
        lqglink_real innovation[LQGLINK_RANK];
        if (is_triggered(sensor, find_innovation(sensor, innovation))) {
            size = write_packet(sensor, innovation, packet);
        }
    }
    predict(sensor);
    return size;
}

size_t lqglink_sensor_step(lqglink_sensor *sensor, const lqglink_real measurement[LQGLINK_OUTPUTS],
                           uint8_t packet[LQGLINK_MAX_PACKET])
{
    lqglink_real room[LQGLINK_MODEL_OUTPUTS];
    const lqglink_real *deviation = lqglink_deviation_of(measurement, room);
    return lqglink_sensor_take(sensor, deviation, packet, deviation || lqglink_bridges(sensor));
}

void lqglink_sensor_skip(lqglink_sensor *sensor, int64_t samples)
{
    if (samples <= 0) {
        return;
    }
    int coasted = (int)samples;
    if (samples > LQGLINK_LONGEST_COAST) {
        coasted = LQGLINK_LONGEST_COAST + (int)((samples - LQGLINK_LONGEST_COAST) % RING);
    }
    if (sensor->sample == 0) {
        lqglink_catch_up(&sensor->tracker, samples - coasted, coasted, sensor->estimate);
        sensor->sample = samples;
    } else {
        sensor->sample += samples - coasted;
        for (int i = 0; i < coasted; i++) {
            predict(sensor);
        }
    }
    mark_gap(sensor, samples);
    sensor->unread = count_on(sensor->unread, samples, UINT32_MAX);
}

#if LQGLINK_TRACKED
bool lqglink_sensor_set_point(lqglink_sensor *sensor, const lqglink_real set_point[LQGLINK_TRACKED])
{
    return lqglink_command_set_point(&sensor->tracker, set_point);
}
#endif

#if LQGLINK_REMINDS
void lqglink_sensor_resync(lqglink_sensor *sensor)
{
    lqglink_reset_to_equilibrium(LQGLINK_TRACKER_OF(sensor), sensor->sample, sensor->estimate);
    memset(sensor->in_flight, 0, sizeof sensor->in_flight);
    memset(sensor->state + LQGLINK_STATES - LQGLINK_LOADS, 0, LQGLINK_LOADS * sizeof(lqglink_real));
    sensor->unchecked = LQGLINK_FIRST_READINGS;
    sensor->kept_count = 0;
}
#endif
