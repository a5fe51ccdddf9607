/* The controller's end of a serial line: the server. A live sensor keeps its one peer slot.
 *
 * An answer leaves at once, since the frame that it answers has just freed the channel. A
 * keep-alive or an echo waits for a gap between the packets.
 */
#include <string.h>

#include "lqglink_line.h"
#include "lqglink_set_point_changes.h"

#define MAX_NUMBER (((int64_t)1 << 53) / LQGLINK_INTERVAL)

void lqglink_controller_link_init(lqglink_controller_link *link, const lqglink_link_setup *setup)
{
    lqglink_link_setup own = *setup;
    own.with_plant = false;
    memset(link, 0, sizeof *link);
    lqglink_controller_init(&link->controller, own.seed);
    lqglink_line_init(&link->line, &own, LQGLINK_FROM_CONTROLLER);
    memcpy(link->line.run, link->line.nonce, LQGLINK_NONCE_BYTES); /* a name that is new */
    link->clock.patience = LQGLINK_ECHO_TIMEOUT_MICROS;
}

static uint8_t fault_of(uint8_t status)
{
    switch (status) {
    case LQGLINK_ENDED:
        return 0;
    case LQGLINK_SILENT:
        return LQGLINK_FAULT_SILENCE;
    case LQGLINK_TOO_SLOW:
        return LQGLINK_FAULT_DELAY;
    case LQGLINK_OVERFLOWED:
        return LQGLINK_FAULT_OVERFLOW;
    default:
        return LQGLINK_FAULT_OTHER;
    }
}

static void say_bye(lqglink_controller_link *link)
{
    link->line.times[LQGLINK_PROBED] = 0;
    lqglink_line_send_bye(&link->line, fault_of(link->status));
}

static LQGLINK_NOINLINE void stop(lqglink_controller_link *link, uint8_t status)
{
    if (!link->has_stopped) {
        link->status = status;
        link->has_stopped = true;
        say_bye(link);
    }
}

static bool is_too_slow(const lqglink_controller_link *link)
{
    return link->clock.latency - LQGLINK_PACKET_PATIENCE_MICROS >= LQGLINK_DELAY_MICROS;
}

/* The watchdog. */
static LQGLINK_NOINLINE void watch(lqglink_controller_link *link)
{
    const lqglink_controller *controller = &link->controller;
    uint8_t silence = is_too_slow(link) || link->was_too_late ? LQGLINK_TOO_SLOW : LQGLINK_SILENT;
    bool is_hopeless = is_too_slow(link) && link->clock.outlook >= LQGLINK_USABLE_MICROS;
    if (link->has_stopped || controller->measured < 0) {
        return;
    }
    if (controller->has_overflowed) {
        stop(link, LQGLINK_OVERFLOWED);
    } else if (LQGLINK_STOPS_ON_SILENCE && is_hopeless) {
        stop(link, LQGLINK_TOO_SLOW); /* In the time of a heartbeat, such a plant runs away. */
    } else if (controller->age <= LQGLINK_LONGEST_AGE) {
        link->status = LQGLINK_RUNNING;
    } else if (LQGLINK_STOPS_ON_SILENCE) {
        stop(link, silence);
    } else {
        link->status = silence;
    }
}

static LQGLINK_NOINLINE bool has_passed(const lqglink_controller_link *link, int32_t time,
                                        uint8_t since)
{
    return link->line.times[since] <= -time;
}

static bool may_speak_unasked(const lqglink_controller_link *link)
{
    return lqglink_line_has_airtime(&link->line, true);
}

static LQGLINK_NOINLINE void send_plain(lqglink_controller_link *link, uint8_t kind)
{
    lqglink_line_send_control(&link->line, kind, 0);
}

static void probe(lqglink_controller_link *link)
{
    bool is_due = link->line.has_session && has_passed(link, link->line.retry, LQGLINK_PROBED);
    if (is_due && may_speak_unasked(link)) {
        link->line.times[LQGLINK_PROBED] = 0;
        link->unanswered = (uint8_t)(link->unanswered + (link->unanswered < 0xFF));
        if (link->has_stopped) {
            lqglink_line_send_control(&link->line, LQGLINK_KIND_BYE, fault_of(link->status));
        } else {
            send_plain(link, LQGLINK_KIND_PROBE);
        }
    }
}

/* A hello may not fit between a sensor's packets, and older sensors know no other form. */
static bool invite(lqglink_controller_link *link, int32_t pause, bool may_be_short)
{
    if (!has_passed(link, pause, LQGLINK_GREETED) || !may_speak_unasked(link)) {
        return false;
    }
    bool is_short = link->invitations++ % 2 && may_be_short;
    link->line.times[LQGLINK_GREETED] = 0;
    lqglink_line_send_hello(&link->line, is_short ? LQGLINK_KIND_INVITE : LQGLINK_KIND_HELLO, NULL);
    return true;
}

/* A session is kept past this, so that a sensor that is plugged in again just goes on. */
static bool is_peer_slot_free(const lqglink_controller_link *link)
{
    bool is_silent = has_passed(link, LQGLINK_MOST_SILENT_MICROS, LQGLINK_HEARD);
    bool is_gone = is_silent && link->unanswered > LQGLINK_MOST_UNANSWERED_PROBES;
    return !link->line.has_session || is_gone;
}

static void mark_alive(lqglink_controller_link *link)
{
    link->line.times[LQGLINK_HEARD] = 0;
    link->unanswered = 0;
}

/* A status that says why no loop has begun. */
static void explain(lqglink_controller_link *link, uint8_t status)
{
    if (!link->has_clock && !link->has_stopped) {
        link->status = status;
    }
}

/* A sensor that has outlived a controller knows the run's name. */
static void adopt_run_name(lqglink_controller_link *link, const uint8_t *run)
{
    const uint8_t unnamed[LQGLINK_RUN_BYTES] = {0};
    if (!link->has_clock && memcmp(run, unnamed, sizeof unnamed) != 0) {
        memcpy(link->line.run, run, LQGLINK_RUN_BYTES);
    }
}

static void assign_peer_slot(lqglink_controller_link *link, const uint8_t *sensor_nonce)
{
    lqglink_line *line = &link->line;
    lqglink_checksum_key session;
    memcpy(link->peer_nonces, sensor_nonce, LQGLINK_NONCE_BYTES);
    memcpy(link->peer_nonces + LQGLINK_NONCE_BYTES, line->nonce, LQGLINK_NONCE_BYTES);
    lqglink_key_for_session(&session, line->setup.secret, sensor_nonce, line->nonce);
    lqglink_line_begin_session(line, &session);
    lqglink_changes_begin_session(&link->set_point);
    mark_alive(link);
    link->is_synced = link->has_packets = false;
    link->invitations = 0;
    explain(link, LQGLINK_JOINING);
    send_plain(link, LQGLINK_KIND_ALIVE);
    line->times[LQGLINK_ANNOUNCED] = line->times[LQGLINK_RETRY] = line->backoff = 0;
    lqglink_clock_restart(&link->clock, line);
    if (link->has_stopped) {
        say_bye(link);
    }
}

static LQGLINK_NOINLINE void hear_hello(lqglink_controller_link *link, const lqglink_hello *hello)
{
    lqglink_line *line = &link->line;
    bool is_from_peer = memcmp(hello->nonces, link->peer_nonces, sizeof link->peer_nonces) == 0;
    int32_t since_our_hello = -line->times[LQGLINK_GREETED];
    line->times[LQGLINK_GREETED] = 0; /* An invitation now could collide with the handshake. */
    if (line->has_session && is_from_peer) {
        send_plain(link, LQGLINK_KIND_ALIVE); /* The first one was lost. */
        return;
    }
    probe(link);
    if (!hello->has_our_nonce) { /* Only our nonce shows that it is no replay. */
        lqglink_line_send_hello(line, LQGLINK_KIND_HELLO, hello->nonces);
    } else if (!hello->has_our_terms) {
        explain(link, LQGLINK_MISMATCH);
    } else if (is_peer_slot_free(link) || link->has_stopped) {
        if (!line->has_session) {
            lqglink_line_set_round_trip(line, since_our_hello);
        }
        adopt_run_name(link, hello->run);
        assign_peer_slot(link, hello->nonces);
    } else if (line->times[LQGLINK_HEARD] + line->retry > line->times[LQGLINK_PROBED]) {
        lqglink_line_send_hello(line, LQGLINK_KIND_BUSY, hello->nonces);
    }
}

static void hear_control(lqglink_controller_link *link, uint8_t kind,
                         const lqglink_control_frame *control)
{
    link->line.their_control_counter = control->counter;
    mark_alive(link);
    if (link->has_stopped) {
        return;
    }
    if (kind == LQGLINK_KIND_SYNC && control->epoch != link->line.epoch) {
        link->line.epoch = control->epoch;
        link->next = control->value;
#if LQGLINK_REMINDS
        lqglink_controller_resync(&link->controller);
#endif
        link->is_synced = true;
        link->line.backoff = 0;
    } else if (kind == LQGLINK_KIND_BYE && control->value) { /* It waits for no answer. */
        link->status = LQGLINK_FAILED;
        link->has_stopped = true;
    } else if (kind == LQGLINK_KIND_BYE) {
        stop(link, link->status == LQGLINK_RUNNING ? LQGLINK_ENDED : LQGLINK_FAILED);
    }
}

/* The sensor's samples up to this one have begun. */
static LQGLINK_NOINLINE void recover_clock(lqglink_controller_link *link, int64_t sample,
                                           size_t size)
{
    lqglink_line *line = &link->line;
    int64_t behind = sample - link->controller.sample;
    if (behind > 0) {
        lqglink_controller_skip(&link->controller, behind);
        link->clock.is_trusted &= behind <= LQGLINK_LONG_TIME / LQGLINK_PERIOD;
        lqglink_clock_pass(&link->clock, line, link->clock.is_trusted ? (int32_t)behind : 0);
        behind = 0;
    }
    if (behind >= -LQGLINK_LONGEST_COAST && LQGLINK_SAMPLE_MICROS) {
        int32_t longer = lqglink_line_time(line, size - LQGLINK_SHORTEST_PACKET);
        lqglink_clock_observe(&link->clock, line, -(int32_t)behind, longer);
        link->has_clock = true;
    }
}

static LQGLINK_NOINLINE bool hears_packet(lqglink_controller_link *link, const lqglink_frame *frame)
{
    lqglink_line *line = &link->line;
    int64_t number = lqglink_read_header(frame->body, link->next);
    if (!lqglink_line_read_packet(line, frame, number) || number > MAX_NUMBER) {
        return false;
    }
    mark_alive(link);
    link->next = number + 1;
    if (link->is_synced) {
        recover_clock(link, number * LQGLINK_INTERVAL, frame->size);
        link->was_too_late = lqglink_controller_take(&link->controller, number, frame->body,
                                                     frame->size) == LQGLINK_TOO_LATE;
    }
    line->times[LQGLINK_PACKET] = 0;
    return link->has_packets = true;
}

/* It may be noise, or a packet whose sync was lost, or one from another session. */
static void hear_bad_frame(lqglink_controller_link *link)
{
    probe(link);
    if (is_peer_slot_free(link)) {
        invite(link, link->line.least_retry, !link->line.bad_hellos);
    }
    if (lqglink_line_has_bad_hellos(&link->line)) {
        explain(link, LQGLINK_UNREADABLE);
    }
}

static void hear_echo(lqglink_controller_link *link, uint8_t number)
{
    bool had_latency = link->clock.has_latency;
    lqglink_clock_hear_echo(&link->clock, &link->line, number);
    if (!had_latency && is_too_slow(link)) {
        stop(link, LQGLINK_TOO_SLOW);
    }
}

static LQGLINK_NOINLINE void hear(lqglink_controller_link *link, const lqglink_frame *frame)
{
    lqglink_line *line = &link->line;
    lqglink_hello hello;
    lqglink_control_frame control;
    if (lqglink_line_is_own(line, frame)) {
        return;
    }
    if (frame->kind != LQGLINK_KIND_INVITE && lqglink_line_read_hello(line, frame, &hello)) {
        hear_hello(link, &hello);
    } else if (lqglink_line_read_echo(line, frame)) {
        hear_echo(link, frame->body[1]);
    } else if (line->has_session &&
               lqglink_line_read_control(line, &line->session, frame, &control)) {
        if (control.counter > line->their_control_counter) {
            lqglink_controller_changes_hear(link, frame);
            hear_control(link, frame->kind, &control);
        }
    } else if (frame->kind != LQGLINK_KIND_PACKET || link->has_stopped ||
               !hears_packet(link, frame)) {
        hear_bad_frame(link);
    }
    if (line->has_session && has_passed(link, line->retry, LQGLINK_ANNOUNCED)) {
        line->times[LQGLINK_RETRY] = line->backoff = 0; /* The channel has just become free. */
    }
}

/* After too long a silence, a header could have come round, or the filters need a restart. */
static LQGLINK_NOINLINE bool needs_sync(const lqglink_controller_link *link)
{
    int64_t overdue = link->controller.sample - link->next * LQGLINK_INTERVAL;
    const int64_t most = (int64_t)LQGLINK_MOST_UNHEARD * LQGLINK_INTERVAL;
    return !link->is_synced || overdue >= LQGLINK_DELAY + LQGLINK_HEARTBEAT + most;
}

/* A new sensor counts on from there, so it is the sample of when this request arrives. */
static void ask_for_a_sync(lqglink_controller_link *link)
{
    lqglink_line *line = &link->line;
    const lqglink_clock *clock = &link->clock;
    int32_t way = clock->least < clock->latency ? clock->least : clock->latency;
    int64_t wanted = link->controller.sample + lqglink_clock_samples_in(clock, way);
    lqglink_line_send_control(line, LQGLINK_KIND_RESYNC, link->has_clock ? wanted : 0);
    lqglink_line_back_off(line, true);
    line->times[LQGLINK_ANNOUNCED] = 0;
}

/* Whether a frame could leave now and meet no packet, or has waited long enough for that. */
static bool has_gap(lqglink_controller_link *link)
{
    lqglink_line *line = &link->line;
    const int32_t period = LQGLINK_PACKET_GRID_MICROS, since = -line->times[LQGLINK_PACKET];
    if (!link->is_holding) {
        link->is_holding = true;
        line->times[LQGLINK_HELD] = 0;
    }
    /* A steady packet that is overdue may be on its way, behind another frame. */
    int32_t phase = LQGLINK_HEARTBEAT ? since % period : since;
    return !link->has_packets || since == 0 || phase < period - 2 * line->round_trip ||
           has_passed(link, LQGLINK_MOST_HELD_MICROS, LQGLINK_HELD);
}

/* On a line that packets fill, the answer to an echo takes the place of one. */
static bool has_room_for_an_answer(const lqglink_line *line)
{
    int32_t frame = lqglink_line_frame_time(line, LQGLINK_SHORTEST_PACKET);
    return LQGLINK_HEARTBEAT || LQGLINK_PACKET_GRID_MICROS >= LQGLINK_FRAMES_FOR_AN_ECHO * frame;
}

/* One frame to a gap. An echo that can wait takes the place of a keep-alive. */
static void send_what_waits(lqglink_controller_link *link)
{
    lqglink_line *line = &link->line;
    lqglink_clock *clock = &link->clock;
    bool is_due = has_passed(link, LQGLINK_KEEPALIVE_MICROS, LQGLINK_ANNOUNCED);
    is_due &= may_speak_unasked(link);
    bool has_echo = clock->echo_state == LQGLINK_ECHO_WAITS && line->times[LQGLINK_ECHO] <= 0;
    has_echo &= !clock->can_wait || (has_room_for_an_answer(line) && !link->has_skipped_alive);
    bool is_urgent = has_echo && !clock->can_wait;
    /* Where packets overlap on their way, it must meet a radio's bursts at any phase. */
    bool overlaps = LQGLINK_PACKET_GRID_MICROS < line->round_trip / 2 && !LQGLINK_HEARTBEAT;
    if (!((is_urgent && overlaps) || ((is_due || is_urgent) && has_gap(link)))) {
        return;
    }
    link->is_holding = false;
    if (has_echo) {
        lqglink_line_send_echo(line, ++clock->echo);
        clock->echo_state = LQGLINK_ECHO_IS_OUT;
        line->times[LQGLINK_ECHO] = 0;
    } else {
        send_plain(link, LQGLINK_KIND_ALIVE);
    }
    if (!is_urgent) {
        link->has_skipped_alive = has_echo;
        line->times[LQGLINK_ANNOUNCED] = 0;
    }
}

static LQGLINK_NOINLINE void run_timers(lqglink_controller_link *link)
{
    lqglink_line *line = &link->line;
    if (!line->has_session) {
        /* A sensor may wait with an old session. */
        if (line->times[LQGLINK_RETRY] <= 0 && invite(link, LQGLINK_INVITATION_MICROS, false)) {
            line->backoff = line->backoff ? line->backoff : LQGLINK_INVITATION_MICROS / 2;
            lqglink_line_back_off(line, true);
        }
        return;
    }
    lqglink_clock_tend(&link->clock, line);
    bool is_due = line->times[LQGLINK_RETRY] <= 0 ||
                  has_passed(link, LQGLINK_KEEPALIVE_MICROS, LQGLINK_ANNOUNCED);
#if LQGLINK_TRACKED
    if (lqglink_controller_changes_tend(link) && has_gap(link)) {
        link->is_holding = false;
        lqglink_controller_changes_send(link);
        return;
    }
    if (lqglink_changes_are_restoring(&link->set_point)) {
        send_what_waits(link);
        return;
    }
#endif
    if (!link->clock.has_latency || !needs_sync(link)) {
        send_what_waits(link);
    } else if (is_due && (line->backoff == 0 || may_speak_unasked(link))) {
        ask_for_a_sync(link);
    }
}

bool lqglink_controller_link_poll(lqglink_controller_link *link, uint32_t micros,
                                  const uint8_t *bytes, size_t size)
{
    lqglink_frame frame;
    lqglink_line_tick(&link->line, micros);
    /* Catching up would apply a burst of inputs that were meant for then. */
    int32_t missed = 0;
    if (link->has_clock && has_passed(link, LQGLINK_PERIOD / 2, LQGLINK_DUE)) {
        missed = lqglink_clock_samples_in(&link->clock, -link->line.times[LQGLINK_DUE]);
    }
    if (missed) {
        lqglink_controller_skip(&link->controller, missed);
        lqglink_clock_pass(&link->clock, &link->line, missed);
        watch(link);
    }
#if LQGLINK_REMINDS
    link->is_synced = !needs_sync(link); /* The estimates are apart, which no packet can mend. */
#endif
    for (size_t i = 0; i < size; i++) {
        if (lqglink_line_receive(&link->line, bytes[i], &frame)) {
            hear(link, &frame);
        }
    }
    if (!link->has_stopped) {
        run_timers(link);
    }
    if (link->is_driving && link->status != LQGLINK_RUNNING) {
        return true; /* The zero input does not wait for its sample. */
    }
    if (!link->has_clock || !has_passed(link, 0, LQGLINK_DUE)) {
        return false;
    }
    int64_t sample = link->controller.sample - LQGLINK_DELAY;
    bool lacks_packet = lqglink_is_due(sample) && lqglink_first_packet_from(sample) >= link->next;
    bool may_wait = lacks_packet && !missed && !link->has_stopped;
    return !may_wait || has_passed(link, LQGLINK_PACKET_PATIENCE_MICROS, LQGLINK_DUE);
}

bool lqglink_controller_link_step(lqglink_controller_link *link, lqglink_real input[LQGLINK_INPUTS])
{
    if (link->status == LQGLINK_RUNNING || (link->has_clock && has_passed(link, 0, LQGLINK_DUE))) {
        lqglink_controller_step(&link->controller, input);
        lqglink_clock_pass(&link->clock, &link->line, link->has_clock);
        watch(link);
    }
    link->is_driving = link->status == LQGLINK_RUNNING;
    if (!link->is_driving) {
        memset(input, 0, LQGLINK_INPUTS * sizeof *input);
    }
    return link->is_driving;
}

void lqglink_controller_link_stop(lqglink_controller_link *link, bool failed)
{
    stop(link, failed ? LQGLINK_FAILED : LQGLINK_ENDED);
}
