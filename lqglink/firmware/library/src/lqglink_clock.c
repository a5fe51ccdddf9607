/* The controller's copy of the sensor's clock, and the latency of the packets that show it.
 *
 * A packet can take longer than `latency`, but never much less, so the clock follows the earliest
 * arrivals. They cannot tell a queue that grows from a clock that is slow. So once they have left
 * the line that the last echo confirmed, the round trip is measured again. As much of their shift
 * as that explains is latency, and only the rest is drift. All times are in microseconds.
 *
 * A shift is how far an arrival is behind the confirmed line, and `followed` is how far the clock
 * is. `samples` counts from the last confirmation. `earliest` belongs to the window that is open,
 * `shift` to the last one that ended, and `checked_shift` to the one that the echoes are about.
 * `least` is the least of all half round trips, and `drift` what each sample lasts too long.
 */
#include "lqglink_line.h"

#define MOST_DRIFT ((lqglink_real)LQGLINK_PERIOD / LQGLINK_MOST_DRIFT_ONE_IN) /* in a sample */

static int32_t least_of(int32_t a, int32_t b)
{
    return a < b ? a : b;
}

static LQGLINK_NOINLINE int32_t most_of(int32_t a, int32_t b)
{
    return a > b ? a : b;
}

static LQGLINK_NOINLINE bool exceeds(int32_t value, int32_t bound)
{
    return value > bound || value < -bound;
}

/* How long so many of the sensor's samples last. */
static LQGLINK_NOINLINE int32_t time_of(const lqglink_clock *clock, int32_t samples)
{
    samples = least_of(samples, LQGLINK_LONG_TIME / LQGLINK_PERIOD);
    return samples * LQGLINK_PERIOD + (int32_t)((lqglink_real)samples * clock->drift);
}

void lqglink_clock_pass(lqglink_clock *clock, lqglink_line *line, int32_t samples)
{
    lqglink_real fraction = clock->fraction + (lqglink_real)samples * clock->drift;
    int32_t whole = (int32_t)fraction;
    clock->fraction = fraction - (lqglink_real)whole;
    clock->samples += (lqglink_real)samples;
    line->times[LQGLINK_DUE] += samples * LQGLINK_PERIOD + whole;
}

int32_t lqglink_clock_samples_in(const lqglink_clock *clock, int32_t time)
{
    return (int32_t)((lqglink_real)time / ((lqglink_real)LQGLINK_PERIOD + clock->drift));
}

static bool is_uneven(const lqglink_clock *clock)
{
    return clock->jitter > LQGLINK_UNEVEN_MICROS;
}

static void send_echo_in(lqglink_clock *clock, lqglink_line *line, int32_t pause)
{
    clock->echo_state = LQGLINK_ECHO_WAITS;
    line->times[LQGLINK_ECHO] = pause;
}

static void begin_check(lqglink_clock *clock, lqglink_line *line, bool can_wait)
{
    clock->can_wait = can_wait;
    clock->quickest_trip = clock->second_trip = LQGLINK_LONG_TIME;
    clock->slowest_trip = 0;
    clock->trips = clock->lost_echoes = 0;
    line->times[LQGLINK_CHECK] = LQGLINK_ENOUGH_ECHOES_MICROS;
    send_echo_in(clock, line, 0);
}

void lqglink_clock_restart(lqglink_clock *clock, lqglink_line *line)
{
    clock->is_trusted = clock->was_uneven = clock->knows_drift = false;
    clock->least = LQGLINK_LONG_TIME;
    clock->jitter = clock->last_spread = 0;
    clock->check_time = LQGLINK_FIRST_CHECK_MICROS;
    clock->echo_state = LQGLINK_NO_ECHO;
    if (!clock->has_latency) {
        begin_check(clock, line, false);
    }
}

/* The change of latency. Of what a trip has gained, from half to all is on the way here. */
static int32_t explained(const lqglink_clock *clock)
{
    int32_t trip = clock->quickest_trip, shift = clock->checked_shift;
    /* The echo is newer than that arrival, so under a rising latency it may show more. */
    int32_t least = trip / 2 - most_of(shift, 0) - clock->latency;
    if (clock->knows_drift) { /* Then a rise that arrivals do not show is the return channel's. */
        least = least_of(least, 0);
    }
    return least_of(most_of(shift, least), trip - clock->least - clock->latency);
}

/* How long a reply may have queued behind a packet. */
static int32_t frame_time(const lqglink_line *line)
{
    return lqglink_line_frame_time(line, LQGLINK_SHORTEST_PACKET);
}

static LQGLINK_NOINLINE bool is_sure(const lqglink_clock *clock, const lqglink_line *line,
                                     int32_t change)
{
    return exceeds(change, most_of(clock->tolerance / 2, frame_time(line)));
}

static void confirm(lqglink_clock *clock, lqglink_line *line, int32_t change)
{
    int32_t shift = clock->checked_shift;
    if (!is_sure(clock, line, change)) {
        /* What may be latency is not taken for drift either, and counts at the next check. */
        shift -= least_of(most_of(change, least_of(shift, 0)), most_of(shift, 0));
        change = 0;
    }
    int32_t slip = shift - change;
    /* A further fall only corrects an estimate. */
    int32_t drifted = shift - most_of(change, least_of(shift, 0));
    if (clock->checked_samples > 0) {
        lqglink_real drift = clock->drift + (lqglink_real)drifted / clock->checked_samples;
        if (lqglink_absolute(drift) < (lqglink_real)1.25 * MOST_DRIFT) { /* or else it is a step */
            slip += (int32_t)((drift - clock->drift) * (clock->samples - clock->checked_samples));
            clock->drift = drift;
        }
    }
    clock->latency += change;
    clock->outlook = clock->latency + (clock->has_risen && change > 0 ? 2 * change : 0);
    clock->has_risen = change > 0;
    clock->followed -= slip;
    if (change || exceeds(slip, clock->tolerance)) {
        line->times[LQGLINK_DUE] -= clock->followed;
        clock->followed = 0;
    }
    clock->samples -= clock->checked_samples;
    clock->shift -= shift;
    clock->checked_shift -= shift;
    clock->checked_samples = clock->shift_samples = 0;
    clock->packets = 0;
}

static void conclude(lqglink_clock *clock, lqglink_line *line, int32_t change)
{
    confirm(clock, line, change);
    clock->echo_state = LQGLINK_NO_ECHO;
    int32_t longer = LQGLINK_CHECK_GROWTH * clock->check_time;
    clock->check_time = least_of(longer, LQGLINK_MOST_CHECK_MICROS);
    line->times[LQGLINK_CHECK] = clock->check_time;
}

static void check_the_last_window(lqglink_clock *clock)
{
    clock->checked_shift = clock->shift;
    clock->checked_samples = clock->shift_samples;
}

/* The second quickest decides, so that no slow reply or freak does. */
static bool gives_first_latency(lqglink_clock *clock, const lqglink_line *line)
{
    bool has_time = line->times[LQGLINK_CHECK] > 0 && !LQGLINK_AIRTIME_FRAME_MICROS;
    bool varies = clock->slowest_trip - clock->quickest_trip > LQGLINK_UNEVEN_MICROS;
    uint8_t wanted = varies ? LQGLINK_UNEVEN_ECHOES : LQGLINK_FEWEST_ECHOES;
    if (clock->trips < (has_time ? LQGLINK_MOST_ECHOES : wanted)) {
        return false;
    }
    clock->latency = clock->least = clock->second_trip / 2;
    clock->echo_state = LQGLINK_NO_ECHO;
    return clock->has_latency = true;
}

/* No echo is quick by chance, so a fall is believed at once. A rise takes three. */
static bool is_enough(lqglink_clock *clock, lqglink_line *line)
{
    if (clock->trips == 1) {
        check_the_last_window(clock);
    }
    clock->least = least_of(clock->least, clock->quickest_trip / 2);
    int32_t change = explained(clock);
    bool is_certain = is_sure(clock, line, change);
    uint8_t wanted = is_certain && change > 0 ? LQGLINK_FEWEST_ECHOES : 1;
    if (clock->trips >= (is_uneven(clock) ? LQGLINK_UNEVEN_ECHOES : wanted)) {
        clock->knows_drift |= clock->checked_samples > 0;
        conclude(clock, line, change);
        return true;
    }
    if (is_certain && change < 0) {
        confirm(clock, line, change);
    }
    return false;
}

static LQGLINK_NOINLINE void add_trip(lqglink_clock *clock, lqglink_line *line, int32_t trip)
{
    clock->second_trip = least_of(clock->second_trip, most_of(trip, clock->quickest_trip));
    clock->quickest_trip = least_of(trip, clock->quickest_trip);
    if (clock->trips) { /* The first has queued behind the end of the handshake. */
        clock->slowest_trip = most_of(trip, clock->slowest_trip);
    }
    clock->trips++;
    clock->can_wait = false;
    if (!(clock->has_latency ? is_enough(clock, line) : gives_first_latency(clock, line))) {
        /* Echoes are sent at all phases of any bursts. */
        int32_t span = line->round_trip > LQGLINK_QUICK_TRIP_MICROS ? line->round_trip : 0;
        span = is_uneven(clock) ? clock->jitter : span;
        send_echo_in(clock, line, (span >> 8) * (uint8_t)(clock->trips * LQGLINK_GOLDEN_STEP));
    }
}

void lqglink_clock_hear_echo(lqglink_clock *clock, lqglink_line *line, uint8_t number)
{
    uint8_t behind = (uint8_t)(clock->echo - number);
    int32_t trip = -line->times[LQGLINK_ECHO];
    if (clock->echo_state != LQGLINK_ECHO_IS_OUT || behind > clock->lost_echoes) {
        return;
    }
    if (behind) { /* It was slow and not lost. */
        clock->patience = least_of(2 * (trip + clock->patience), LQGLINK_TIMEOUT_MICROS);
        return;
    }
    lqglink_line_set_round_trip(line, trip);
    clock->lost_echoes = 0;
    clock->echo_state = LQGLINK_ECHO_IS_BACK;
    if (!is_uneven(clock)) {
        add_trip(clock, line, trip);
    }
}

/* No echo returns. The return channel may be down, or a queue may fill a radio's air. A steep shift
 * is then latency, unless the drift is unknown and no queue is likely. */
static void give_up(lqglink_clock *clock, lqglink_line *line)
{
    const lqglink_real wander = (lqglink_real)LQGLINK_PERIOD / LQGLINK_MOST_WANDER_ONE_IN;
    check_the_last_window(clock);
    clock->least = least_of(clock->least, clock->latency);
    bool is_steep = lqglink_absolute((lqglink_real)clock->shift) > wander * clock->shift_samples;
    bool may_be_full = LQGLINK_PACKET_GRID_MICROS <= clock->least;
    bool is_latency = is_steep && (clock->knows_drift || may_be_full);
    conclude(clock, line, is_latency ? most_of(clock->shift, clock->least - clock->latency) : 0);
}

void lqglink_clock_tend(lqglink_clock *clock, lqglink_line *line)
{
    int32_t patience = most_of(clock->patience, line->retry + 2 * most_of(clock->shift, 0));
    if (clock->echo_state == LQGLINK_NO_ECHO) {
        if (clock->is_trusted && clock->tolerance && line->times[LQGLINK_CHECK] <= 0) {
            begin_check(clock, line, true);
        }
    } else if (clock->echo_state == LQGLINK_ECHO_IS_OUT && -line->times[LQGLINK_ECHO] >= patience) {
        clock->lost_echoes = (uint8_t)(clock->lost_echoes + (clock->lost_echoes < 0xFF));
        bool is_last = clock->can_wait || clock->lost_echoes == LQGLINK_FEWEST_ECHOES;
        if (clock->has_latency && is_last) {
            give_up(clock, line);
        } else {
            send_echo_in(clock, line, 0);
        }
    }
}

/* A window is longer than a radio's bursts, so its earliest arrival shows the least latency. */
static void add_to_window(lqglink_clock *clock, lqglink_line *line, int32_t shift)
{
    if (clock->packets == 0) {
        line->times[LQGLINK_WINDOW_ENDS] = LQGLINK_WINDOW_MICROS;
        clock->earliest = clock->latest = shift;
    }
    if (shift <= clock->earliest) {
        clock->earliest = shift;
        clock->earliest_samples = clock->samples;
    }
    clock->latest = most_of(clock->latest, shift);
    clock->packets = (uint8_t)(clock->packets + (clock->packets < 0xFF));
    if (clock->packets < LQGLINK_WINDOW_PACKETS || line->times[LQGLINK_WINDOW_ENDS] > 0) {
        return;
    }
    int32_t span = LQGLINK_WINDOW_MICROS - line->times[LQGLINK_WINDOW_ENDS];
    int32_t spread = clock->latest - clock->earliest - span / LQGLINK_MOST_DRIFT_ONE_IN;
    clock->jitter = least_of(spread, clock->last_spread);
    clock->last_spread = spread;
    clock->tolerance = most_of(LQGLINK_TOLERANCE_MICROS, clock->jitter / clock->packets * 3);
    clock->tolerance = most_of(clock->tolerance, frame_time(line));
    clock->shift = clock->earliest;
    clock->shift_samples = clock->earliest_samples;
    clock->packets = 0;
    bool is_newly_uneven = is_uneven(clock) && !clock->was_uneven;
    bool has_cause = is_newly_uneven || exceeds(clock->shift, clock->tolerance) ||
                     clock->least == LQGLINK_LONG_TIME;
    bool is_idle = clock->echo_state == LQGLINK_NO_ECHO ||
                   (clock->can_wait && clock->echo_state == LQGLINK_ECHO_WAITS);
    if (has_cause && is_idle) {
        clock->was_uneven |= is_newly_uneven;
        begin_check(clock, line, false);
    }
}

void lqglink_clock_observe(lqglink_clock *clock, lqglink_line *line, int32_t ahead, int32_t longer)
{
    int32_t due = time_of(clock, ahead) - clock->latency - longer;
    if (!clock->is_trusted) {
        line->times[LQGLINK_DUE] = due;
        line->times[LQGLINK_CHECK] = clock->check_time;
        clock->followed = clock->shift = clock->tolerance = 0;
        clock->samples = clock->shift_samples = 0;
        clock->packets = 0;
        clock->is_trusted = true;
    }
    int32_t lateness = due - line->times[LQGLINK_DUE], shift = lateness + clock->followed;
    int32_t most_drifted = -line->times[LQGLINK_PACKET] / LQGLINK_MOST_DRIFT_ONE_IN;
    int32_t correction = least_of(lateness, most_drifted);
    line->times[LQGLINK_DUE] += correction;
    clock->followed += correction;
    int32_t soonest = -line->times[LQGLINK_ECHO] - (shift - clock->shift);
    add_to_window(clock, line, shift);
    if (clock->echo_state == LQGLINK_ECHO_IS_BACK) {
        /* This packet left after the reply, which need have come no later than it could have. */
        add_trip(clock, line, least_of(line->round_trip, most_of(soonest, 0)));
    }
}
