/* What stands between K x and the input at both ends: a set-point's shift, and the limits. */
#include "lqglink_internal.h"

#if LQGLINK_TRACKED
#define TOLERANCE ((lqglink_real)1e-5) /* of a set-point's size */
#define LARGEST ((lqglink_real)1e30)

static lqglink_real magnitude(lqglink_real value)
{
    return value < 0 ? -value : value;
}

static bool can_hold(const lqglink_real set_point[])
{
    lqglink_real size = 0;
    bool can = true;
    for (int i = 0; i < LQGLINK_TRACKED; i++) {
        size += magnitude(set_point[i]);
        can &= magnitude(set_point[i]) <= LARGEST;
    }
    for (int i = 0; i < LQGLINK_TRACKED; i++) {
        lqglink_real reached = lqglink_row_times(lqglink_reached[i], set_point, LQGLINK_TRACKED);
        can &= magnitude(reached - set_point[i]) <= TOLERANCE * size;
    }
    for (int i = 0; i < LQGLINK_INPUTS; i++) {
        lqglink_real input = lqglink_row_times(lqglink_rest_input[i], set_point, LQGLINK_TRACKED);
        can &= lqglink_limits[0][i] <= input && input <= lqglink_limits[1][i];
    }
    return can;
}

bool lqglink_command(lqglink_aim *aim, const lqglink_real set_point[])
{
    if (!can_hold(set_point)) {
        return false;
    }
    for (int i = 0; i < LQGLINK_INPUTS; i++) {
        aim->shift[i] = lqglink_row_times(lqglink_shift_gain[i], set_point, LQGLINK_TRACKED);
    }
    aim->next_change = LQGLINK_COMMANDED;
    return true;
}

static void follow_the_schedule(lqglink_aim *aim, int64_t sample)
{
    while (aim->next_change < LQGLINK_SET_POINTS && lqglink_starts[aim->next_change] <= sample) {
        for (int i = 0; i < LQGLINK_INPUTS; i++) {
            aim->shift[i] = lqglink_shifts[aim->next_change][i];
        }
        aim->next_change++;
    }
}
#endif

#if LQGLINK_STEERS
/* What is no number stays so. */
static lqglink_real within(lqglink_real value, lqglink_real least, lqglink_real most)
{
    return value < least ? least : value > most ? most : value;
}

/* Turns K x into this sample's input, and (A + BK) x into the prediction that goes with it. */
void lqglink_steer(lqglink_aim *aim, int64_t sample, lqglink_real input[], lqglink_real predicted[])
{
#if LQGLINK_TRACKED
    follow_the_schedule(aim, sample);
#endif
    for (int i = 0; i < LQGLINK_INPUTS; i++) {
        /* No input takes effect within the first delay, so no set-point does either. */
        lqglink_real plain = input[i];
        lqglink_real wanted = aim && sample >= LQGLINK_DELAY ? plain + aim->shift[i] : plain;
        input[i] = within(wanted, lqglink_limits[0][i], lqglink_limits[1][i]);
        for (int j = 0; j < LQGLINK_STATES; j++) {
            predicted[j] += lqglink_B[j][i] * (input[i] - plain);
        }
    }
}
#endif

#if LQGLINK_REMINDS
/* The sensor adds a trace of its estimate of the loads to each packet, and each end takes off that
 * of its own. After a lost packet this draws the two together, so that they clip alike. */
void lqglink_remind(const lqglink_real estimate[], lqglink_real sign, lqglink_real values[])
{
    const lqglink_real *loads = estimate + LQGLINK_STATES - LQGLINK_LOADS;
    for (int j = 0; j < LQGLINK_LOADS; j++) {
        lqglink_real size = within(loads[j], -lqglink_reach[j], lqglink_reach[j]);
        for (int i = 0; i < LQGLINK_RANK; i++) {
            values[i] += sign * lqglink_reminder[i][j] * size;
        }
    }
}

/* There it stays until the next packet, so the two ends need not do this at the same time. */
void lqglink_restart_at_rest(const lqglink_aim *aim, int64_t sample, lqglink_real estimate[])
{
    bool is_aimed = aim && sample > LQGLINK_DELAY;
    for (int i = 0; i < LQGLINK_STATES; i++) {
        estimate[i] =
            is_aimed ? lqglink_row_times(lqglink_settling[i], aim->shift, LQGLINK_INPUTS) : 0;
    }
}
#endif
