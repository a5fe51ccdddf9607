/* The sensor: it filters the measurement, and quantizes and codes what the controller lacks.
 *
 * `estimate` is a copy of the controller's. `in_flight` is a ring of the innovations that have yet
 * to take effect there, with zeros where none was sent.
 */
#include <math.h>
#include <string.h>

#include "lqglink_internal.h"

#define EVENT_THRESHOLD 4 /* in quantizer steps: the least innovation that triggers a packet */
#define RING (LQGLINK_DELAY + 1)

void lqglink_sensor_init(lqglink_sensor *sensor, uint64_t seed)
{
    memset(sensor, 0, sizeof *sensor);
    sensor->seed = seed;
}

#if LQGLINK_OBSERVES
enum { NO_MEASUREMENT, A_GAP, A_MEASUREMENT }; /* what has gone before a sample */

/* The ordinary Kalman filter, for where y = Cx + v or there is an input disturbance. The residual
 * of the first sample, or of one after a gap, says nothing of the disturbances. */
static const lqglink_real *observe(lqglink_sensor *sensor, const lqglink_real measurement[])
{
    lqglink_real residual[LQGLINK_OUTPUTS];
    for (int i = 0; i < LQGLINK_OUTPUTS; i++) {
        lqglink_real predicted = lqglink_row_times(lqglink_C[i], sensor->state, LQGLINK_STATES);
        residual[i] = measurement[i] - predicted;
    }
    int states = LQGLINK_STATES - LQGLINK_LOADS * (sensor->history != A_MEASUREMENT);
    for (int i = 0; i < states; i++) {
        sensor->state[i] += lqglink_row_times(lqglink_sensor_gain[i], residual, LQGLINK_OUTPUTS);
    }
    sensor->history = A_MEASUREMENT;
    return sensor->state;
}
#endif

/* C (x - estimate), less the corrections in flight. Returns its squared length. */
static lqglink_real find_innovation(const lqglink_sensor *sensor, const lqglink_real state[],
                                    lqglink_real innovation[])
{
    lqglink_real error[LQGLINK_STATES], length = 0;
    for (int i = 0; i < LQGLINK_STATES; i++) {
        error[i] = state[i] - sensor->estimate[i];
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
#if LQGLINK_OBSERVES
    lqglink_propagate(lqglink_A, sensor->state);
    for (int i = 0; i < LQGLINK_STATES; i++) {
        sensor->state[i] += lqglink_row_times(lqglink_B[i], input, LQGLINK_INPUTS);
    }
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
            lqglink_write_bits(body, lqglink_read_bits(&kept, 1), 1);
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
    lqglink_write_bits(&body, 1, LQGLINK_REPEATS > 0);
    sensor->last_number = number;
    sensor->next_heartbeat = sensor->sample + LQGLINK_HEARTBEAT;
    return LQGLINK_HEADER_BYTES + (size_t)((body.position + 7) / 8);
}

size_t lqglink_sensor_take(lqglink_sensor *sensor, const lqglink_real measurement[],
                           uint8_t packet[], bool may_send)
{
    size_t size = 0;
    sensor->bits = sensor->repeated_bits = 0;
    for (int i = 0; i < LQGLINK_OUTPUTS; i++) {
        if (!isfinite(measurement[i])) {
            sensor->not_finite++;
            lqglink_sensor_skip(sensor, 1);
            return 0;
        }
    }
#if LQGLINK_OBSERVES
    const lqglink_real *state = observe(sensor, measurement);
#else
    const lqglink_real *state = measurement;
#endif
    if (may_send && lqglink_is_due(sensor->sample)) {
        lqglink_real innovation[LQGLINK_RANK];
        lqglink_real length = find_innovation(sensor, state, innovation);
        bool is_below_threshold = length < EVENT_THRESHOLD * EVENT_THRESHOLD;
        if (!is_below_threshold || sensor->sample >= sensor->next_heartbeat) {
            size = write_packet(sensor, innovation, packet);
        }
    }
    predict(sensor);
    return size;
}

size_t lqglink_sensor_step(lqglink_sensor *sensor, const lqglink_real measurement[LQGLINK_OUTPUTS],
                           uint8_t packet[LQGLINK_MAX_PACKET])
{
    return lqglink_sensor_take(sensor, measurement, packet, true);
}

void lqglink_sensor_skip(lqglink_sensor *sensor, int64_t samples)
{
    if (samples <= 0) {
        return;
    }
    int64_t stop = sensor->sample + samples;
    if (sensor->sample == 0 && !LQGLINK_TRACKED) { /* It stays at equilibrium. */
        sensor->sample = stop;
    } else if (samples > LQGLINK_LONGEST_COAST) {
        sensor->sample += (samples - LQGLINK_LONGEST_COAST) / RING * RING;
    }
    while (sensor->sample < stop) {
        predict(sensor);
    }
#if LQGLINK_OBSERVES
    /* One that has seen nothing yet starts from the estimate, since its round-off grows by A. */
    if (sensor->history == NO_MEASUREMENT) {
        memcpy(sensor->state, sensor->estimate, sizeof sensor->state);
    } else {
        sensor->history = A_GAP;
    }
#endif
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
    sensor->kept_count = 0;
}
#endif
