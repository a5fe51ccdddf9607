/* The estimator: the time-invariant Kalman filter that runs at both ends of the link.
 *
 * Sums go in the order that the Python ends use. So in double, and without fused multiply-adds,
 * both round alike.
 */
#include <string.h>

#include "lqglink_internal.h"

lqglink_real lqglink_row_times(LQGLINK_ROM lqglink_real *row, const lqglink_real *vector, int size)
{
    lqglink_real total = 0;
    for (int i = 0; i < size; i++) {
        total += row[i] * vector[i];
    }
    return total;
}

/* x += A^d J v, for an innovation v that takes effect d samples after its measurement */
void lqglink_correct(lqglink_real estimate[], const lqglink_real innovation[])
{
    for (int i = 0; i < LQGLINK_STATES; i++) {
        for (int j = 0; j < LQGLINK_RANK; j++) {
            estimate[i] += lqglink_gain[i][j] * innovation[j];
        }
    }
}

void lqglink_propagate(LQGLINK_ROM lqglink_real dynamics[][LQGLINK_STATES], lqglink_real state[])
{
    lqglink_real next[LQGLINK_STATES];
    for (int i = 0; i < LQGLINK_STATES; i++) {
        next[i] = lqglink_row_times(dynamics[i], state, LQGLINK_STATES);
    }
    memcpy(state, next, sizeof next);
}

/* u = K x, and then x = (A + BK) x */
void lqglink_control_and_predict(lqglink_real estimate[], lqglink_real input[])
{
    for (int i = 0; i < LQGLINK_INPUTS; i++) {
        input[i] = lqglink_row_times(lqglink_K[i], estimate, LQGLINK_STATES);
    }
    lqglink_propagate(lqglink_closed_loop, estimate);
}
