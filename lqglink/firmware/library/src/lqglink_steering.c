/* Reference tracking at both ends: u = sat(K x + F r), with the feedforward for a set-point r. */
#include <string.h>

#include "lqglink_internal.h"

#if LQGLINK_TRACKED
#define TOLERANCE ((lqglink_real)1e-5) /* of a set-point's size */
#define LARGEST ((lqglink_real)1e30)

/* `set_point` is as it was given, and `deviation` counts from the operating point. */
static bool can_hold(const lqglink_real set_point[], const lqglink_real deviation[])
{
    lqglink_real size = 0;
    bool can = true;
    for (int i = 0; i < LQGLINK_TRACKED; i++) {
        lqglink_real given = lqglink_absolute(set_point[i]), away = lqglink_absolute(deviation[i]);
        size += given > away ? given : away;
        can &= away <= LARGEST;
    }
    for (int i = 0; i < LQGLINK_TRACKED; i++) {
        lqglink_real reached =
            lqglink_row_times(lqglink_equilibrium_state[i], deviation, LQGLINK_TRACKED);
        can &= lqglink_absolute(reached - deviation[i]) <= TOLERANCE * size;
    }
    for (int i = 0; i < LQGLINK_INPUTS; i++) {
        lqglink_real input =
            lqglink_row_times(lqglink_equilibrium_input[i], deviation, LQGLINK_TRACKED);
        can &= lqglink_saturation[0][i] <= input && input <= lqglink_saturation[1][i];
    }
    return can;
}

bool lqglink_find_feedforward(const lqglink_real set_point[], const lqglink_real deviation[],
                              lqglink_real feedforward[])
{
    if (!can_hold(set_point, deviation)) {
        return false;
    }
    for (int i = 0; i < LQGLINK_INPUTS; i++) {
        feedforward[i] = lqglink_row_times(lqglink_feedforward_gain[i], deviation, LQGLINK_TRACKED);
    }
    return true;
}

bool lqglink_command_set_point(lqglink_tracker *tracker, const lqglink_real set_point[])
{
    lqglink_real deviation[LQGLINK_TRACKED];
    for (int i = 0; i < LQGLINK_TRACKED; i++) {
        deviation[i] = set_point[i] - LQGLINK_SET_POINT_ORIGIN(i);
    }
    if (!lqglink_find_feedforward(set_point, deviation, tracker->feedforward)) {
        return false;
    }
    tracker->next_change = LQGLINK_COMMANDED;
    return true;
}

void lqglink_take_upcoming(lqglink_tracker *tracker)
{
    if (tracker->has_upcoming) {
        memcpy(tracker->feedforward, tracker->upcoming, sizeof tracker->upcoming);
        tracker->next_change = LQGLINK_COMMANDED;
        tracker->has_upcoming = false;
    }
}

static void follow_the_schedule(lqglink_tracker *tracker, int64_t sample)
{
    if ((uint32_t)((uint32_t)sample - tracker->upcoming_at) <= UINT32_MAX / 2) {
        lqglink_take_upcoming(tracker);
    }
    while (tracker->next_change < LQGLINK_SET_POINTS &&
           lqglink_starts[tracker->next_change] <= sample) {
        for (int i = 0; i < LQGLINK_INPUTS; i++) {
            tracker->feedforward[i] = lqglink_feedforward[tracker->next_change][i];
        }
        tracker->next_change++;
    }
}
#endif

#if LQGLINK_STEERS
/* A NaN stays a NaN. */
static lqglink_real clamp(lqglink_real value, lqglink_real least, lqglink_real most)
{
    return value < least ? least : value > most ? most : value;
}

/* Turns K x into this sample's input, and (A + BK) x into the prediction that goes with it. */
void lqglink_apply_tracking(lqglink_tracker *tracker, int64_t sample, lqglink_real input[],
                            lqglink_real predicted[])
{
#if LQGLINK_TRACKED
    follow_the_schedule(tracker, sample);
#endif
    for (int i = 0; i < LQGLINK_INPUTS; i++) {
        /* No input takes effect within the first delay, so no set-point does either. */
        lqglink_real feedback = input[i];
        bool is_tracking = tracker && sample >= LQGLINK_DELAY;
        lqglink_real wanted = is_tracking ? feedback + tracker->feedforward[i] : feedback;
        input[i] = clamp(wanted, lqglink_saturation[0][i], lqglink_saturation[1][i]);
        for (int j = 0; j < LQGLINK_STATES; j++) {
            predicted[j] += lqglink_B[j][i] * (input[i] - feedback);
        }
    }
}
#endif

#if LQGLINK_REMINDS
/* The sensor adds a multiple of its disturbance estimate to each packet, and each end subtracts
 * that of its own. After a lost packet this draws the two together, so that they saturate alike. */
void lqglink_add_consensus_term(const lqglink_real estimate[], lqglink_real sign,
                                lqglink_real values[])
{
    const lqglink_real *disturbances = estimate + LQGLINK_STATES - LQGLINK_LOADS;
    for (int j = 0; j < LQGLINK_LOADS; j++) {
        lqglink_real bound = lqglink_consensus_bound[j];
        lqglink_real size = clamp(disturbances[j], -bound, bound);
        for (int i = 0; i < LQGLINK_RANK; i++) {
            values[i] += sign * lqglink_consensus_gain[i][j] * size;
        }
    }
}
#endif

#if LQGLINK_REMINDS || LQGLINK_TRACKED
/* It stays there until the next packet, so the two ends need not do this at the same time. */
void lqglink_reset_to_equilibrium(const lqglink_tracker *tracker, int64_t sample,
                                  lqglink_real estimate[])
{
    bool is_tracking = tracker && sample > LQGLINK_DELAY;
    for (int i = 0; i < LQGLINK_STATES; i++) {
        estimate[i] = 0;
        if (is_tracking) {
            estimate[i] =
                lqglink_row_times(lqglink_dc_gain[i], tracker->feedforward, LQGLINK_INPUTS);
        }
    }
}
#endif
