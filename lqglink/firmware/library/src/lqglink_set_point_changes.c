/* Changing the set-point while the loop runs, so that both ends switch in the same sample.
 *
 * Either end may propose a change. Once both have checked it, the sensor announces it for a sample
 * a little ahead. In each new session, an end that has such a set-point restores it at the other.
 * Values are kept and compared as a frame has them: deviations, each a big-endian float.
 */
#include <string.h>

#include "lqglink_set_point_changes.h"

#if LQGLINK_TRACKED
enum { PROPOSE = LQGLINK_FIRST_SET_POINT_KIND, REFUSE, ANNOUNCE, RESTORE, ACKNOWLEDGE };

#define SAMPLE_BYTES 4
#define VALUE_BYTES LQGLINK_SET_POINT_BYTES

static void put_word(uint8_t *bytes, uint32_t word)
{
    for (int i = 3; i >= 0; i--, word >>= 8) {
        bytes[i] = (uint8_t)word;
    }
}

static uint32_t get_word(const uint8_t *bytes)
{
    uint32_t word = 0;
    for (int i = 0; i < 4; i++) {
        word = word << 8 | bytes[i];
    }
    return word;
}

/* Gives the set-point in the device's units, and what it adds to the input if it can be held. */
static bool unpack(const uint8_t *values, lqglink_real set_point[], lqglink_real feedforward[])
{
    lqglink_real deviation[LQGLINK_TRACKED];
    for (int i = 0; i < LQGLINK_TRACKED; i++) {
        uint32_t word = get_word(values + 4 * i);
        float value;
        memcpy(&value, &word, sizeof value);
        deviation[i] = value;
        set_point[i] = deviation[i] + LQGLINK_SET_POINT_ORIGIN(i);
    }
    return lqglink_find_feedforward(set_point, deviation, feedforward);
}

static bool can_hold(const uint8_t *values)
{
    lqglink_real set_point[LQGLINK_TRACKED], feedforward[LQGLINK_INPUTS];
    return unpack(values, set_point, feedforward);
}

static bool are_equal(const uint8_t *values, const uint8_t *others)
{
    return memcmp(values, others, VALUE_BYTES) == 0;
}

/* NULL stands for the set-point that is built in, here and below. */
static bool is_newest(const lqglink_set_point_changes *changes, const uint8_t *values)
{
    return changes->has_agreed ? values && are_equal(values, changes->newest) : !values;
}

static bool is_proposing(const lqglink_set_point_changes *changes)
{
    return changes->status == LQGLINK_PROPOSED || changes->status == LQGLINK_UNANSWERED;
}

/* The first copy leaves at once. */
static void start_repeats(lqglink_set_point_changes *changes, uint8_t unconfirmed)
{
    changes->unconfirmed = unconfirmed;
    changes->tries = 0;
}

static bool propose(lqglink_set_point_changes *changes, const lqglink_real set_point[])
{
    uint8_t values[VALUE_BYTES];
    for (int i = 0; i < LQGLINK_TRACKED; i++) {
        /* Adding zero gives -0 the bytes of 0. */
        float deviation = (float)(set_point[i] - LQGLINK_SET_POINT_ORIGIN(i)) + 0.0f;
        uint32_t word;
        memcpy(&word, &deviation, sizeof word);
        put_word(values + 4 * i, word);
    }
    if (!can_hold(values)) {
        return false;
    }
    bool is_settled = changes->status == LQGLINK_REFUSED ? are_equal(values, changes->wanted)
                                                         : is_newest(changes, values);
    if (!is_proposing(changes) && !(is_settled && are_equal(values, changes->wanted))) {
        changes->status = LQGLINK_PROPOSED;
    }
    memcpy(changes->wanted, values, VALUE_BYTES);
    return true;
}

bool lqglink_sensor_link_set_point(lqglink_sensor_link *link,
                                   const lqglink_real set_point[LQGLINK_TRACKED])
{
    return propose(&link->set_point, set_point);
}

bool lqglink_controller_link_set_point(lqglink_controller_link *link,
                                       const lqglink_real set_point[LQGLINK_TRACKED])
{
    return propose(&link->set_point, set_point);
}

static void end_proposal(lqglink_set_point_changes *changes, const uint8_t *values, uint8_t status)
{
    if (is_proposing(changes)) {
        bool is_at_hand = values && are_equal(values, changes->wanted);
        changes->status = is_at_hand ? status : (uint8_t)LQGLINK_PROPOSED;
    }
}

/* From the sample `*start` on, or at once if that is NULL. The values can be held. */
static void follow(lqglink_set_point_changes *changes, lqglink_tracker *tracker,
                   const uint8_t *values, const uint32_t *start)
{
    end_proposal(changes, values, LQGLINK_AGREED);
    if (is_newest(changes, values)) {
        return;
    }
    lqglink_take_upcoming(tracker);
    changes->has_agreed = values != NULL;
    if (!values) {
        tracker->next_change = 0;
        return;
    }
    memcpy(changes->newest, values, VALUE_BYTES);
    tracker->has_upcoming = unpack(values, changes->agreed, tracker->upcoming);
    if (start) {
        tracker->upcoming_at = *start;
    } else {
        lqglink_take_upcoming(tracker);
    }
}

/* The other end has only the set-point that is built in. A controller may have ours after all, if
 * only its answers were lost, so a sensor tells it. */
static void withdraw(lqglink_set_point_changes *changes, lqglink_tracker *tracker, uint8_t side)
{
    follow(changes, tracker, NULL, NULL);
    start_repeats(changes, side == LQGLINK_FROM_SENSOR ? RESTORE : 0);
    changes->status = is_proposing(changes) ? changes->status : (uint8_t)LQGLINK_WITHDRAWN;
}

void lqglink_changes_begin_session(lqglink_set_point_changes *changes)
{
    start_repeats(changes, changes->has_agreed || changes->unconfirmed ? RESTORE : 0);
    changes->waiting_kind = 0;
}

bool lqglink_changes_are_restoring(const lqglink_set_point_changes *changes)
{
    return changes->unconfirmed == RESTORE && changes->has_agreed;
}

void lqglink_sensor_changes_end_run(lqglink_sensor_link *link)
{
    lqglink_set_point_changes *changes = &link->set_point;
    bool is_own = changes->status == LQGLINK_AGREED && is_newest(changes, changes->wanted);
    follow(changes, &link->sensor.tracker, NULL, NULL);
    start_repeats(changes, 0);
    changes->status = is_own ? (uint8_t)LQGLINK_PROPOSED : changes->status;
}

static void post(lqglink_set_point_changes *changes, uint8_t kind, const uint8_t *values)
{
    changes->waiting_kind = kind;
    changes->waiting_has_values = values != NULL;
    if (values) {
        memcpy(changes->waiting, values, VALUE_BYTES);
    }
}

static bool accepts(lqglink_set_point_changes *changes, const uint8_t *values)
{
    if (values && !can_hold(values)) {
        post(changes, REFUSE, values);
        return false;
    }
    return true;
}

/* Finds a frame's values, and acts on a refusal. Returns the kind that is left to act on, or 0. */
static uint8_t hear(lqglink_set_point_changes *changes, lqglink_tracker *tracker, uint8_t side,
                    const lqglink_frame *frame, const uint8_t **values)
{
    size_t start = LQGLINK_CONTENT_AT + (frame->kind == ANNOUNCE ? SAMPLE_BYTES : 0);
    *values = frame->size == start + VALUE_BYTES ? frame->body + start : NULL;
    if (!*values) {
        return frame->kind >= RESTORE && frame->size == start ? frame->kind : 0;
    }
    if (frame->kind == REFUSE && changes->unconfirmed && is_newest(changes, *values)) {
        withdraw(changes, tracker, side);
    } else if (frame->kind == REFUSE) {
        end_proposal(changes, *values, LQGLINK_REFUSED);
        changes->tries = changes->unconfirmed ? changes->tries : 0;
    }
    return frame->kind;
}

/* There is room for one change that is yet to come, and it must leave packets their airtime. */
static bool has_room(const lqglink_tracker *tracker, const lqglink_line *line)
{
    return !tracker->has_upcoming && lqglink_line_has_airtime(line, true);
}

static bool sensor_is_ready(const lqglink_sensor_link *link)
{
    return link->sensor.sample > LQGLINK_DELAY && has_room(&link->sensor.tracker, &link->line);
}

static bool controller_is_ready(const lqglink_controller_link *link)
{
    return link->controller.measured >= 0 && has_room(&link->controller.tracker, &link->line);
}

/* For an end that has just started. To predict one step from zero could lose a saturating model. */
static void expect_rest(const lqglink_tracker *tracker, lqglink_real estimate[])
{
    if (tracker->next_change == LQGLINK_COMMANDED) {
        lqglink_reset_to_equilibrium(tracker, LQGLINK_DELAY + 1, estimate);
    }
}

/* In samples. A controller may work an input out the design's delay before it is due. */
static uint32_t lead(const lqglink_line *line)
{
    uint32_t time = LQGLINK_LEAD_RETRIES * (uint32_t)line->retry;
    uint32_t by_the_clock = LQGLINK_DELAY + time / (uint32_t)LQGLINK_PERIOD + 2;
    return line->setup.with_plant ? LQGLINK_LOCKSTEP_LEAD : by_the_clock;
}

void lqglink_sensor_changes_hear(lqglink_sensor_link *link, const lqglink_frame *frame)
{
    lqglink_set_point_changes *changes = &link->set_point;
    lqglink_tracker *tracker = &link->sensor.tracker;
    const uint8_t *values;
    uint8_t kind = hear(changes, tracker, LQGLINK_FROM_SENSOR, frame, &values);
    if (kind == ACKNOWLEDGE && changes->unconfirmed && is_newest(changes, values)) {
        start_repeats(changes, 0);
    } else if (kind == RESTORE && (changes->has_agreed || accepts(changes, values))) {
        follow(changes, tracker, changes->has_agreed ? changes->newest : values, NULL);
        if (link->sensor.sample == 0) {
            expect_rest(tracker, link->sensor.estimate);
        }
        start_repeats(changes, RESTORE);
    } else if (kind == PROPOSE && !changes->unconfirmed && sensor_is_ready(link) &&
               accepts(changes, values)) {
        tracker->upcoming_at = (uint32_t)link->sensor.sample + lead(&link->line);
        follow(changes, tracker, values, &tracker->upcoming_at);
        start_repeats(changes, ANNOUNCE);
    }
}

void lqglink_controller_changes_hear(lqglink_controller_link *link, const lqglink_frame *frame)
{
    lqglink_set_point_changes *changes = &link->set_point;
    lqglink_tracker *tracker = &link->controller.tracker;
    const uint8_t *values;
    uint8_t kind = hear(changes, tracker, LQGLINK_FROM_CONTROLLER, frame, &values);
    if (kind == PROPOSE && controller_is_ready(link) && accepts(changes, values)) {
        post(changes, PROPOSE, values);
    } else if ((kind == ANNOUNCE || kind == RESTORE) && accepts(changes, values)) {
        uint32_t start = kind == ANNOUNCE ? get_word(frame->body + LQGLINK_CONTENT_AT) : 0;
        follow(changes, tracker, values, kind == ANNOUNCE ? &start : NULL);
        if (kind == RESTORE && link->controller.measured < 0) {
            expect_rest(tracker, link->controller.estimate);
        }
        start_repeats(changes, 0);
        post(changes, ACKNOWLEDGE, values);
    }
}

/* `tries` counts the retries that have passed. After the quick ones, most pass without a copy. */
static bool copy_is_due(lqglink_set_point_changes *changes, const lqglink_line *line, int quick)
{
    if (changes->tries && line->clock - changes->tried_at < (uint32_t)line->retry) {
        return false;
    }
    changes->tried_at = line->clock;
    if (++changes->tries > quick + LQGLINK_SLOW_RETRIES) {
        changes->tries = (uint8_t)(quick + 1);
    }
    return changes->tries <= quick + 1;
}

/* Returns true while a frame waits to be sent. An answer goes before any copy. */
static bool tend(lqglink_set_point_changes *changes, lqglink_tracker *tracker,
                 const lqglink_line *line, bool is_ready)
{
    bool is_restoring = lqglink_changes_are_restoring(changes);
    bool has_message = changes->unconfirmed || (is_proposing(changes) && is_ready);
    int quick = is_restoring ? LQGLINK_RESTORING_TRIES : LQGLINK_QUICK_TRIES;
    if (changes->waiting_kind || !has_message || !copy_is_due(changes, line, quick)) {
        return changes->waiting_kind != 0;
    }
    if (!changes->unconfirmed) {
        changes->status = changes->tries > quick ? (uint8_t)LQGLINK_UNANSWERED : changes->status;
        post(changes, PROPOSE, changes->wanted);
    } else if (is_restoring && changes->tries > quick) {
        withdraw(changes, tracker, line->side);
    } else {
        post(changes, changes->unconfirmed, changes->has_agreed ? changes->newest : NULL);
    }
    return changes->waiting_kind != 0;
}

static void send_waiting(lqglink_set_point_changes *changes, lqglink_line *line, uint32_t start)
{
    uint8_t content[SAMPLE_BYTES + VALUE_BYTES];
    size_t size = changes->waiting_kind == ANNOUNCE ? SAMPLE_BYTES : 0;
    put_word(content, start);
    memcpy(content + size, changes->waiting, VALUE_BYTES);
    size += changes->waiting_has_values ? VALUE_BYTES : 0;
    lqglink_line_send_content(line, changes->waiting_kind, content, size);
    changes->waiting_kind = 0;
}

void lqglink_sensor_changes_tend(lqglink_sensor_link *link)
{
    lqglink_tracker *tracker = &link->sensor.tracker;
    lqglink_line *line = &link->line;
    if (line->has_session && tend(&link->set_point, tracker, line, sensor_is_ready(link))) {
        send_waiting(&link->set_point, line, tracker->upcoming_at);
    }
}

bool lqglink_controller_changes_tend(lqglink_controller_link *link)
{
    lqglink_tracker *tracker = &link->controller.tracker;
    return tend(&link->set_point, tracker, &link->line, controller_is_ready(link));
}

void lqglink_controller_changes_send(lqglink_controller_link *link)
{
    send_waiting(&link->set_point, &link->line, 0);
}
#endif
