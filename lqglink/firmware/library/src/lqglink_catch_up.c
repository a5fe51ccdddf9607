/* Catching up with a loop that has long been running, without a step for each sample.
 *
 * Under a steady set-point, each sample multiplies the estimate's change by a matrix M. That is
 * A + BK while no input saturates, and A while all do. So k samples add (I + M + ... + M^(k-1))
 * times the first change. Such a leap gives what k steps would, but for round-off, provided that no
 * input reaches or leaves a limit on the way.
 */
#include <string.h>

#include "lqglink_internal.h"

#if LQGLINK_TRACKED
enum { FREE, SATURATED }; /* the regimes, by which the tables go */

/* The samples from this one on, up to `most`, for which the feedforward stays as it is. */
static int steady_samples(const lqglink_tracker *tracker, int64_t sample, int most)
{
    int64_t steady = most;
    if (sample < LQGLINK_DELAY) { /* It has not yet taken effect. */
        steady = 0;
    } else if (tracker->next_change < LQGLINK_SET_POINTS) {
        steady = lqglink_starts[tracker->next_change] - sample;
    }
    uint32_t to_upcoming = tracker->upcoming_at - (uint32_t)sample;
    if (tracker->has_upcoming && to_upcoming < steady) {
        steady = to_upcoming;
    }
    return steady < most ? (int)steady : most;
}

#if LQGLINK_SATURATES
/* `wanted` are the inputs before saturation. A NaN counts as free, so that it costs no steps. */
static bool keeps_regime(int regime, int leap, const lqglink_real wanted[],
                         const lqglink_real change[])
{
    bool keeps = true;
    for (int i = 0; i < LQGLINK_INPUTS; i++) {
        lqglink_real swing = 0, least = lqglink_saturation[0][i], most = lqglink_saturation[1][i];
        for (int j = 0; j < LQGLINK_STATES; j++) {
            swing += lqglink_swings[regime][leap][i][j] * lqglink_absolute(change[j]);
        }
        lqglink_real low = wanted[i] - swing, high = wanted[i] + swing;
        keeps &= regime == SATURATED ? high <= least || low >= most : !(low < least || high > most);
    }
    return keeps;
}
#else
#define keeps_regime(regime, leap, wanted, change) true
#endif

/* Takes the longest leap that it can, or else one step. Returns the samples that have passed. */
static int advance(lqglink_tracker *tracker, int64_t sample, int most, lqglink_real estimate[])
{
    lqglink_real next[LQGLINK_STATES], change[LQGLINK_STATES];
    lqglink_real wanted[LQGLINK_INPUTS], input[LQGLINK_INPUTS];
    memcpy(next, estimate, sizeof next);
    lqglink_control_and_predict(next, wanted);
    memcpy(input, wanted, sizeof input);
    lqglink_apply_tracking(tracker, sample, input, next);
    for (int i = 0; i < LQGLINK_INPUTS; i++) {
        wanted[i] += tracker->feedforward[i];
    }
    for (int i = 0; i < LQGLINK_STATES; i++) {
        change[i] = next[i] - estimate[i];
    }
    bool is_past = wanted[0] < lqglink_saturation[0][0] || wanted[0] > lqglink_saturation[1][0];
    int regime = LQGLINK_SATURATES && is_past ? SATURATED : FREE;
    int steady = steady_samples(tracker, sample, most), samples = LQGLINK_LONGEST_LEAP;
    for (int leap = LQGLINK_LEAPS - 1; leap >= 0; leap--, samples /= LQGLINK_LEAP_RATIO) {
        if (samples <= steady && keeps_regime(regime, leap, wanted, change)) {
            lqglink_propagate(lqglink_leap_sums[regime][leap], change);
            for (int i = 0; i < LQGLINK_STATES; i++) {
                estimate[i] += change[i];
            }
            return samples;
        }
    }
    memcpy(estimate, next, sizeof next);
    return 1;
}

void lqglink_catch_up(lqglink_tracker *tracker, int64_t sample, int count, lqglink_real estimate[])
{
    for (int done = 0; done < count;) {
        done += advance(tracker, sample + done, count - done, estimate);
    }
}
#endif
