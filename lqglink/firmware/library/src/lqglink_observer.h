/* The sensor's own estimate of the plant, `state`. Only lqglink_sensor.c includes this.
 *
 * In each sample the sensor calls observe, with NULL if there is no reading, and then
 * predict_state. For samples that it skips, it calls predict_state alone, and then mark_gap.
 */
#ifndef LQGLINK_OBSERVER_H
#define LQGLINK_OBSERVER_H

#include <math.h>
#include <string.h>

#include "lqglink_internal.h"

/* The tables have a row for each age of 1, 2, 4 and so on. Past the last, the prediction for an
 * unstable plant might overflow, so `state` starts again from the link's estimate. */
#define LAST_ROW (LQGLINK_GAP_ROWS - 1)
#define OLDEST (1 << LAST_ROW)

static bool is_finite(const lqglink_real measurement[])
{
    for (int i = 0; i < LQGLINK_MODEL_OUTPUTS; i++) {
        if (!isfinite(measurement[i])) {
            return false;
        }
    }
    return true;
}

/* count + samples, but no more than `most` */
static uint32_t count_on(uint32_t count, int64_t samples, uint32_t most)
{
    return samples < (int64_t)(most - count) ? count + (uint32_t)samples : most;
}

#if LQGLINK_GATES
/* An outlier has a value past both its row's limit and its widened one. The widening lets through
 * the transient after a real disturbance, and noise that the model lacks. */
static bool passes_gate(lqglink_sensor *sensor, const lqglink_real residual[], int row)
{
    if (sensor->unchecked) {
        sensor->unchecked--;
    } else if (sensor->rejections < LQGLINK_MOST_REJECTIONS && row < LAST_ROW) {
        for (int i = 0; i < LQGLINK_MODEL_OUTPUTS; i++) {
            lqglink_real size = lqglink_absolute(residual[i]);
            if (size > lqglink_gate_limits[row][i] && size > sensor->widened[i]) {
                sensor->rejections++;
                sensor->rejected_readings++;
                return false;
            }
        }
    }
    sensor->rejections = 0;
    for (int i = 0; i < LQGLINK_MODEL_OUTPUTS; i++) {
        lqglink_real size = lqglink_absolute(residual[i]);
        lqglink_real raised = (lqglink_real)LQGLINK_WIDENING * size;
        sensor->widened[i] *= (lqglink_real)LQGLINK_NARROWING;
        if (2 * size > lqglink_gate_limits[0][i] && raised > sensor->widened[i]) {
            sensor->widened[i] = raised;
        }
    }
    return true;
}
#endif

#if LQGLINK_OBSERVES
/* A Kalman filter, for where y = Cx + v, or there is an input disturbance or an outlier gate. `age`
 * is how many samples have passed since the last correction. */

enum { NO_MEASUREMENT, A_GAP, A_MEASUREMENT }; /* what has gone before a sample */

/* Without C, the measurement is the state, and the gain is the identity. */
#if LQGLINK_HAS_C
#define EXPECTED(i, state) lqglink_row_times(lqglink_C[i], state, LQGLINK_STATES)
#define CORRECTION(row, i, residual) \
    lqglink_row_times(lqglink_sensor_gains[row][i], residual, LQGLINK_MODEL_OUTPUTS)
#else
#define EXPECTED(i, state) (state)[i]
#define CORRECTION(row, i, residual) (residual)[i]
#endif

static void correct_state(lqglink_sensor *sensor, const lqglink_real measurement[])
{
    lqglink_real residual[LQGLINK_MODEL_OUTPUTS];
    int row = 0;
    for (int i = 0; i < LQGLINK_MODEL_OUTPUTS; i++) {
        residual[i] = measurement[i] - EXPECTED(i, sensor->state);
    }
    while (row < LAST_ROW && sensor->age > 1 << row) {
        row++;
    }
#if LQGLINK_GATES
    if (!passes_gate(sensor, residual, row)) {
        return;
    }
#endif
    /* The residual of the first sample, or of one after a gap, says nothing of the disturbances. */
    int states = LQGLINK_STATES - LQGLINK_LOADS * (sensor->history != A_MEASUREMENT);
    for (int i = 0; i < states; i++) {
        sensor->state[i] += CORRECTION(row, i, residual);
    }
    sensor->history = A_MEASUREMENT;
    sensor->age = 0;
}

static void observe(lqglink_sensor *sensor, const lqglink_real measurement[])
{
    if (sensor->age > OLDEST) {
        memcpy(sensor->state, sensor->estimate, sizeof sensor->state);
        sensor->history = A_GAP;
        sensor->unchecked = LQGLINK_FIRST_READINGS;
    }
    if (measurement) {
        correct_state(sensor, measurement);
    }
    sensor->age = (uint8_t)count_on(sensor->age, 1, OLDEST + 1);
}

static void predict_state(lqglink_sensor *sensor, const lqglink_real input[])
{
    lqglink_propagate(lqglink_A, sensor->state);
    for (int i = 0; i < LQGLINK_STATES; i++) {
        sensor->state[i] += lqglink_row_times(lqglink_B[i], input, LQGLINK_INPUTS);
    }
}

static void mark_gap(lqglink_sensor *sensor, int64_t samples)
{
    /* One that has seen nothing yet starts from the estimate, since its round-off grows by A. */
    if (sensor->history == NO_MEASUREMENT) {
        memcpy(sensor->state, sensor->estimate, sizeof sensor->state);
    } else {
        sensor->history = A_GAP;
    }
    /* Without a gate, skipped samples keep the steady gain. */
    sensor->age = (uint8_t)(LQGLINK_GATES ? count_on(sensor->age, samples, OLDEST + 1) : 1);
}
#else
/* A sensor that reads the state runs no filter. It keeps the last state and input, and predicts
 * only when a reading is missing. */

static void observe(lqglink_sensor *sensor, const lqglink_real measurement[])
{
    lqglink_real next[LQGLINK_STATES];
    const lqglink_real *state = measurement ? measurement : sensor->estimate;
    if (!measurement && sensor->unread < OLDEST && is_finite(sensor->state)) {
        for (int i = 0; i < LQGLINK_STATES; i++) {
            next[i] = lqglink_row_times(lqglink_B[i], sensor->last_input, LQGLINK_INPUTS);
            for (int j = 0; j < LQGLINK_STATES; j++) {
                next[i] += lqglink_A[i][j] * sensor->state[j];
            }
        }
        state = next;
    }
    for (int i = 0; i < LQGLINK_STATES; i++) {
        sensor->state[i] = state[i];
    }
}

static void predict_state(lqglink_sensor *sensor, const lqglink_real input[])
{
    memcpy(sensor->last_input, input, sizeof sensor->last_input);
}

static void mark_gap(lqglink_sensor *sensor, int64_t samples)
{
    (void)samples;
    sensor->state[0] = NAN; /* It is too old to predict from. */
}
#endif

#endif
