/* The sensor's end of a serial line: the client. It connects, and then only answers.
 *
 * A session stays in use until a control frame proves that the controller has a new one. `first`
 * is the packet number that began the epoch, and `announced` the one that the controller expects.
 */
#include <string.h>

#include "lqglink_line.h"
#include "lqglink_set_point_changes.h"

void lqglink_sensor_link_init(lqglink_sensor_link *link, const lqglink_link_setup *setup)
{
    memset(link, 0, sizeof *link);
    lqglink_sensor_init(&link->sensor, setup->seed);
    lqglink_line_init(&link->line, setup, LQGLINK_FROM_SENSOR);
    int32_t shortest = lqglink_line_frame_time(&link->line, LQGLINK_HEADER_BYTES + 1);
    if (shortest > LQGLINK_PACKET_PERIOD_MICROS) {
        link->status = LQGLINK_TOO_SLOW;
        link->has_stopped = true;
    }
}

static void end_run(lqglink_sensor_link *link, lqglink_status status)
{
    lqglink_line *line = &link->line;
#if LQGLINK_TRACKED
    lqglink_sensor_changes_end_run(link);
    const lqglink_tracker tracker = link->sensor.tracker;
#endif
    lqglink_sensor_init(&link->sensor, line->setup.seed);
#if LQGLINK_TRACKED
    if (tracker.next_change == LQGLINK_COMMANDED) { /* The controller keeps its own too. */
        link->sensor.tracker = tracker;
    }
#endif
    memset(line->run, 0, sizeof line->run);
    line->has_session = link->has_clock = link->is_asked = link->lacks_readings = false;
    link->status = (uint8_t)status;
}

/* Packets then wait for its answer. */
static void greet(lqglink_sensor_link *link)
{
    lqglink_line *line = &link->line;
    lqglink_line_send_hello(line, LQGLINK_KIND_HELLO, link->their_nonce);
    lqglink_line_back_off(line, link->is_unanswered);
    line->times[LQGLINK_GREETED] = 0;
    line->times[LQGLINK_LISTENED] = line->retry;
    link->is_unanswered = true;
}

static void stop_listening(lqglink_sensor_link *link)
{
    link->line.times[LQGLINK_LISTENED] = 0;
    link->is_invited = false;
}

/* Anyone could have sent what gave this status, so it says nothing against a loop that runs. */
static void explain(lqglink_sensor_link *link, lqglink_status status)
{
    if (link->status != LQGLINK_RUNNING) {
        link->status = (uint8_t)status;
    }
}

static bool is_idle(const lqglink_line *line)
{
    return line->times[LQGLINK_PACKET] < -LQGLINK_DOUBT_MICROS;
}

/* A controller that comes after so long a silence is given a run of its own. */
static void greet_a_new_controller(lqglink_sensor_link *link)
{
    const int32_t too_long = LQGLINK_DOUBT_MICROS + LQGLINK_TIMEOUT_MICROS;
    if (link->line.has_session && link->line.times[LQGLINK_HEARD] < -too_long) {
        end_run(link, LQGLINK_SILENT);
    }
    greet(link);
}

/* It could be a replay, so where a hello would displace packets it takes two. */
static void hear_invitation(lqglink_sensor_link *link)
{
    lqglink_line *line = &link->line;
    bool has_paused = line->times[LQGLINK_GREETED] <= -line->least_retry;
    int32_t exchange = line->round_trip + 2 * lqglink_line_frame_time(line, LQGLINK_JOINING_BODY);
    bool is_believed = link->is_invited || exchange <= LQGLINK_PACKET_GRID_MICROS;
    if (!line->has_session && !has_paused) { /* It has probably crossed our hello. */
        line->times[LQGLINK_RETRY] = line->least_retry;
    } else if (!line->has_session || is_idle(line) || (is_believed && has_paused)) {
        greet_a_new_controller(link);
    }
    link->is_invited = true;
}

static void hear_hello(lqglink_sensor_link *link, uint8_t kind, const lqglink_hello *hello)
{
    if (hello->is_invitation) {
        hear_invitation(link);
    } else if (!hello->has_our_nonce) {
        return; /* It is old, or a replay. */
    } else if (kind == LQGLINK_KIND_BUSY) {
        stop_listening(link);
        explain(link, LQGLINK_BUSY);
    } else if (memcmp(link->their_nonce, hello->nonces, LQGLINK_NONCE_BYTES) != 0) {
        memcpy(link->their_nonce, hello->nonces, LQGLINK_NONCE_BYTES);
        memcpy(link->their_run, hello->run, LQGLINK_RUN_BYTES);
        link->has_offer = hello->has_our_terms;
        greet(link); /* Even after a mismatch, so that the controller can name it too. */
        if (!hello->has_our_terms) {
            end_run(link, LQGLINK_MISMATCH);
        }
    }
}

static void mark_answered(lqglink_sensor_link *link, const lqglink_control_frame *control)
{
    lqglink_line *line = &link->line;
    line->their_control_counter = control->counter;
    line->times[LQGLINK_HEARD] = 0;
    line->times[LQGLINK_KEEPALIVE] = LQGLINK_KEEPALIVE_MICROS;
    stop_listening(link);
}

/* What the line's own time does not explain. A controller that was held up must not pass for a slow
 * radio, so the design's delay bounds it. */
static void time_the_modems(lqglink_line *line)
{
    int32_t trip = -line->times[LQGLINK_GREETED];
    trip -= 2 * lqglink_line_frame_time(line, LQGLINK_JOINING_BODY);
    trip = trip < 2 * LQGLINK_DELAY_MICROS ? trip : 2 * LQGLINK_DELAY_MICROS;
    lqglink_line_set_round_trip(line, trip > 0 ? trip : 0);
}

static bool joins(lqglink_sensor_link *link, const lqglink_frame *frame)
{
    lqglink_line *line = &link->line;
    lqglink_checksum_key offered;
    lqglink_control_frame control;
    lqglink_key_for_session(&offered, line->setup.secret, line->nonce, link->their_nonce);
    if (!lqglink_line_read_control(line, &offered, frame, &control)) {
        return false;
    }
    if (!line->has_session) { /* A run keeps the name that its first controller gave. */
        memcpy(line->run, link->their_run, LQGLINK_RUN_BYTES);
    }
    lqglink_line_begin_session(line, &offered);
    lqglink_changes_begin_session(&link->set_point);
    time_the_modems(line);
    mark_answered(link, &control);
    memset(link->their_nonce, 0, LQGLINK_NONCE_BYTES);
    link->has_offer = link->is_asked = false;
    if (link->status < LQGLINK_ENDED) { /* A controller that has stopped joins only to say so. */
        link->status = LQGLINK_JOINING;
    }
    return true;
}

/* The first packet is one that will not have to queue behind the sync. */
static void sync_ahead(lqglink_sensor_link *link, int64_t wanted)
{
    lqglink_line *line = &link->line;
    int32_t time = lqglink_line_frame_time(line, LQGLINK_SYNC_BYTES) + line->round_trip / 2;
    int32_t lead = line->byte_time > 0 ? (time - 1) / LQGLINK_PERIOD + 2 : 0;
    int64_t soonest = link->sensor.sample + lead;
    link->first = link->announced = lqglink_first_packet_from(wanted > soonest ? wanted : soonest);
#if LQGLINK_REMINDS
    lqglink_sensor_resync(&link->sensor);
#endif
    line->epoch = (uint8_t)(line->epoch % 255 + 1);
    lqglink_line_send_control(line, LQGLINK_KIND_SYNC, link->first);
}

/* A controller that has run for longer says which sample the loop has reached. */
static void hear_resync(lqglink_sensor_link *link, int64_t wanted)
{
    if (!link->line.setup.with_plant && (!link->has_clock || wanted > link->sensor.sample)) {
        lqglink_sensor_skip(&link->sensor, wanted - link->sensor.sample);
        link->line.times[LQGLINK_DUE] = 0;
        link->has_clock = LQGLINK_SAMPLE_MICROS != 0;
    }
    link->is_asked = true;
    link->line.backoff = 0;
    sync_ahead(link, wanted);
}

static void hear_control(lqglink_sensor_link *link, uint8_t kind,
                         const lqglink_control_frame *control)
{
    lqglink_line *line = &link->line;
    mark_answered(link, control);
    if (kind == LQGLINK_KIND_BYE) {
        bool has_begun = link->has_clock || link->is_asked || link->status == LQGLINK_ENDED;
        link->controller_fault = (uint8_t)control->value;
        lqglink_line_back_off(line, true); /* One that has stopped is asked less and less often. */
        end_run(link, control->value || !has_begun ? LQGLINK_FAILED : LQGLINK_ENDED);
        return;
    }
    if (line->epoch && control->epoch != line->epoch) {
        /* The same sync again: a second one might reach a controller that is not waiting. */
        lqglink_line_send_control(line, LQGLINK_KIND_SYNC, link->first);
    } else if (kind == LQGLINK_KIND_RESYNC && !lqglink_changes_are_restoring(&link->set_point)) {
        hear_resync(link, control->value);
    } else if (kind == LQGLINK_KIND_PROBE && line->times[LQGLINK_PACKET] < -line->retry) {
        lqglink_line_send_control(line, LQGLINK_KIND_ALIVE, 0);
    }
    link->status = (uint8_t)(link->is_asked ? LQGLINK_RUNNING : LQGLINK_JOINING);
}

static void hear(lqglink_sensor_link *link, const lqglink_frame *frame)
{
    lqglink_line *line = &link->line;
    lqglink_hello hello = {0};
    lqglink_control_frame control;
    if (frame->kind == LQGLINK_KIND_PACKET || lqglink_line_is_own(line, frame)) {
        return;
    }
    link->is_unanswered = false;
    if (lqglink_line_read_hello(line, frame, &hello)) {
        hear_hello(link, frame->kind, &hello);
    } else if (lqglink_line_read_echo(line, frame)) {
        lqglink_line_send_echo(line, frame->body[1]);
    } else if (frame->kind < LQGLINK_KIND_ALIVE) {
        if (lqglink_line_has_bad_hellos(line)) {
            explain(link, LQGLINK_UNREADABLE);
        }
    } else if (!(link->has_offer && joins(link, frame)) && line->has_session) {
        if (lqglink_line_read_control(line, &line->session, frame, &control) &&
            control.counter > line->their_control_counter) {
            lqglink_sensor_changes_hear(link, frame);
            hear_control(link, frame->kind, &control);
        }
    }
}

static void run_timers(lqglink_sensor_link *link)
{
    const lqglink_line *line = &link->line;
    bool is_in_doubt = line->times[LQGLINK_HEARD] < -LQGLINK_DOUBT_MICROS;
    if (link->is_asked && (link->status == LQGLINK_RUNNING || !is_in_doubt)) {
        bool is_open = is_in_doubt || link->lacks_readings;
        link->status = (uint8_t)(is_open ? LQGLINK_SILENT : LQGLINK_RUNNING);
    }
    /* Packets bring an invitation from any new controller, so hellos need not displace them. */
    bool is_wanted = !line->has_session || (is_in_doubt && is_idle(line));
    bool is_due = line->times[LQGLINK_RETRY] <= 0 && lqglink_line_has_airtime(line, true);
    if (is_wanted && is_due) {
        greet_a_new_controller(link);
    }
}

bool lqglink_sensor_link_poll(lqglink_sensor_link *link, uint32_t micros, const uint8_t *bytes,
                              size_t size)
{
    lqglink_line *line = &link->line;
    lqglink_frame frame;
    if (link->has_stopped) {
        return false;
    }
    lqglink_line_tick(line, micros);
    while (link->has_clock && line->times[LQGLINK_DUE] <= -LQGLINK_PERIOD) {
        lqglink_sensor_skip(&link->sensor, 1);
        line->times[LQGLINK_DUE] += LQGLINK_PERIOD;
    }
    for (size_t i = 0; i < size; i++) {
        if (lqglink_line_receive(line, bytes[i], &frame)) {
            hear(link, &frame);
        }
    }
    run_timers(link);
    lqglink_sensor_changes_tend(link);
    bool is_due = link->has_clock && line->times[LQGLINK_DUE] <= 0;
    return line->setup.with_plant ? link->is_asked : is_due;
}

/* Whether a packet for this sample could leave at once, and be known by its header. */
static bool has_room(lqglink_sensor_link *link, int64_t number)
{
    const lqglink_line *line = &link->line;
    bool is_busy = lqglink_line_backlog(line) > 0 || !lqglink_line_has_airtime(line, false) ||
                   (line->times[LQGLINK_LISTENED] > 0 && !line->setup.with_plant);
    if (!link->is_asked || number < link->announced || is_busy) {
        return false;
    }
    if (number - link->announced >= LQGLINK_WINDOW / 2) {
        sync_ahead(link, 0);
    }
    return number >= link->announced;
}

/* Only a silence can tell the controller's watchdog that there are no readings, or have never been
 * any. A plant node sees that for itself. */
static bool may_predict(const lqglink_sensor_link *link)
{
    const lqglink_sensor *sensor = &link->sensor;
    return link->line.setup.with_plant ||
           (lqglink_bridges(sensor) && sensor->unread < sensor->sample);
}

#if LQGLINK_HEARTBEAT
/* The controller cannot foresee an event. So we foresee the packet that it will answer. */
static void leave_room_for_a_keepalive(lqglink_line *line)
{
    int32_t slot = line->round_trip + 2 * lqglink_line_frame_time(line, LQGLINK_SLOT_BODY);
    if (line->times[LQGLINK_KEEPALIVE] <= slot) {
        line->times[LQGLINK_LISTENED] = slot;
    }
    if (line->times[LQGLINK_KEEPALIVE] <= 0) {
        line->times[LQGLINK_KEEPALIVE] = LQGLINK_KEEPALIVE_MICROS;
    }
}
#endif

size_t lqglink_sensor_link_step(lqglink_sensor_link *link,
                                const lqglink_real measurement[LQGLINK_OUTPUTS])
{
    uint8_t buffer[LQGLINK_BUFFER], *packet = buffer + LQGLINK_HEADROOM;
    int64_t number = lqglink_first_packet_from(link->sensor.sample);
    if (!link->has_clock && !link->is_asked) {
        return 0;
    }
    lqglink_real room[LQGLINK_MODEL_OUTPUTS];
    const lqglink_real *deviation = lqglink_deviation_of(measurement, room);
    bool is_informed = deviation || may_predict(link);
    bool may_send = is_informed && lqglink_is_due(link->sensor.sample) && has_room(link, number);
    uint32_t not_finite = link->sensor.not_finite;
    size_t size = lqglink_sensor_take(&link->sensor, deviation, packet, may_send);
    bool is_finite = link->sensor.not_finite == not_finite;
    /* Past this age the controller's watchdog has expired, which no keep-alive shows. */
    int64_t age = link->sensor.sample + LQGLINK_DELAY - link->sensor.last_number * LQGLINK_INTERVAL;
    link->lacks_readings =
        (link->lacks_readings || link->sensor.unread) && age > LQGLINK_LONGEST_AGE;
    if (link->has_clock) {
        link->line.times[LQGLINK_DUE] += LQGLINK_PERIOD;
    }
    if (may_send && is_finite) {
        link->announced = number + 1;
    }
    if (size) {
        link->line.times[LQGLINK_PACKET] = 0;
        lqglink_line_send_packet(&link->line, packet, size, number);
#if LQGLINK_HEARTBEAT
        leave_room_for_a_keepalive(&link->line);
#endif
    }
    return size;
}

void lqglink_sensor_link_stop(lqglink_sensor_link *link, bool failed)
{
    lqglink_line_send_bye(&link->line, failed);
    end_run(link, failed ? LQGLINK_FAILED : LQGLINK_ENDED);
    link->has_stopped = true;
}
