/* The two ends of the link. They do no I/O, allocate nothing and keep no global state.
 *
 * Both count samples from 0, so call step or skip for every sample at each of them. Their packets
 * are the bytes that the Python ends exchange. Read the fields that have a comment, and write none.
 * lqglink_design.h lists the entries of a measurement, an input and a set-point, and their origins.
 */
#ifndef LQGLINK_H
#define LQGLINK_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "lqglink_design.h"

#ifdef __cplusplus
extern "C" {
#endif

typedef struct {
    uint32_t bits;
    uint8_t bytes[LQGLINK_MAX_CODEWORD];
} lqglink_codeword;

typedef struct {
    lqglink_real feedforward[LQGLINK_INPUTS];
    uint32_t next_change;
    lqglink_real upcoming[LQGLINK_INPUTS];
    uint32_t upcoming_at;
    bool has_upcoming;
} lqglink_tracker;
typedef lqglink_tracker lqglink_aim; /* a released name */

typedef struct {
    int64_t sample; /* the number of the next one */
    uint64_t seed;
    int64_t last_number;
#if LQGLINK_HEARTBEAT
    int64_t next_heartbeat;
#endif
    lqglink_real estimate[LQGLINK_STATES], state[LQGLINK_STATES];
    lqglink_real in_flight[LQGLINK_DELAY + 1][LQGLINK_RANK];
#if LQGLINK_GATES
    lqglink_real widened[LQGLINK_MODEL_OUTPUTS];
#elif !LQGLINK_OBSERVES
    lqglink_real last_input[LQGLINK_INPUTS];
#endif
#if LQGLINK_TRACKED
    lqglink_tracker tracker;
#endif
    uint32_t bits;             /* of the codewords in the last step's packet */
    uint32_t repeated_bits;    /* those of them that earlier packets had too */
    uint32_t not_finite;       /* how many measurements were passed over for that; 0 with a gate */
    uint32_t missing_readings; /* how many steps had no reading */
#if LQGLINK_GATES
    uint32_t rejected_readings; /* how many readings the outlier gate took for glitches */
#endif
    uint32_t unread;
    uint16_t newest, kept_count;
#if LQGLINK_OBSERVES
    uint8_t history, age, rejections, unchecked;
#endif
#if LQGLINK_REPEATS
    lqglink_codeword kept[LQGLINK_REPEATS];
#endif
} lqglink_sensor;

void lqglink_sensor_init(lqglink_sensor *sensor, uint64_t seed);

/* Writes this sample's packet and returns its size, or 0 when nothing is due. The measurement is
 * the state, or y where the design has C and V.
 *
 * NULL stands for no reading, and the packet is then made from the prediction. If readings stay
 * away the packets stop, so that the controller goes safe. With LQGLINK_GATES, a measurement that
 * is not finite is no reading too. Without, it counts as a skipped sample. */
size_t lqglink_sensor_step(lqglink_sensor *sensor, const lqglink_real measurement[LQGLINK_OUTPUTS],
                           uint8_t packet[LQGLINK_MAX_PACKET]);

/* Lets samples pass that were not measured. */
void lqglink_sensor_skip(lqglink_sensor *sensor, int64_t samples);

typedef struct {
    int64_t sample; /* the number of the next one */
    int64_t age;    /* by how many samples the last input trailed the newest measurement in it */
    uint64_t seed;
    int64_t measured, expected;
    lqglink_real estimate[LQGLINK_STATES];
    lqglink_real waiting[LQGLINK_WAITING][LQGLINK_RANK];
#if LQGLINK_TRACKED
    lqglink_tracker tracker;
#endif
    uint8_t taken[LQGLINK_REMEMBERED / 8];
    bool has_overflowed; /* A symbol or an input has reached 2^62, or was no number. */
} lqglink_controller;

/* What became of a packet. Those below zero were dropped. */
typedef enum {
    LQGLINK_TOO_LATE = -4,
    LQGLINK_OUT_OF_SYNC = -3,
    LQGLINK_DUPLICATE = -2,
    LQGLINK_MALFORMED = -1,
    LQGLINK_IN_TIME = 0,
    LQGLINK_LATE = 1
} lqglink_fate;

void lqglink_controller_init(lqglink_controller *controller, uint64_t seed);

/* Give it each packet as it arrives. An early one waits, and a late one is used if that helps. */
lqglink_fate lqglink_controller_receive(lqglink_controller *controller, const uint8_t *packet,
                                        size_t size);

/* Writes this sample's input. Returns false if that cannot be trusted, so apply a safe one in its
 * place: while `age` is past LQGLINK_LONGEST_AGE, and for good once it has overflowed. */
bool lqglink_controller_step(lqglink_controller *controller, lqglink_real input[LQGLINK_INPUTS]);

/* Lets samples pass for which no input is wanted. */
void lqglink_controller_skip(lqglink_controller *controller, int64_t samples);

#if LQGLINK_REMINDS
/* With an input disturbance and saturation, an outage leaves the two estimates apart. Call both,
 * with no packet between the calls, to reset them. The serial link does this by itself. */
void lqglink_sensor_resync(lqglink_sensor *sensor);
void lqglink_controller_resync(lqglink_controller *controller);
#endif

#if LQGLINK_TRACKED
/* The set-point from the next step on, in place of the one that is built in. Give both ends the
 * same one for the same sample. Returns false, and changes nothing, if the plant cannot hold it. */
bool lqglink_sensor_set_point(lqglink_sensor *sensor,
                              const lqglink_real set_point[LQGLINK_TRACKED]);
bool lqglink_controller_set_point(lqglink_controller *controller,
                                  const lqglink_real set_point[LQGLINK_TRACKED]);
#endif

/* Checks this build against vectors from the Python ends. Returns NULL, or the part that failed. */
const char *lqglink_self_test(void);

#ifdef __cplusplus
}
#endif

#endif
