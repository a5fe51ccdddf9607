/* The controller's end of a serial line: the server. A live sensor keeps its one peer slot.
 *
 * `due_at` is when the controller's next sample begins by the sensor's clock. A packet can take
 * longer than `latency`, but never much less, so clock recovery goes by the earliest arrivals.
 */
#include <string.h>

#include "lqglink_line.h"

#define FINE 256 /* `period` is in this many parts of a microsecond */
#define DRIFT_SAMPLES 256 /* samples, at the least, over which the period is measured */
#define LATE_PACKETS_FOR_A_JUMP 8
#define MAX_NUMBER (((int64_t)1 << 53) / LQGLINK_INTERVAL)

void lqglink_controller_link_init(lqglink_controller_link *link, const lqglink_link_setup *setup)
{
    lqglink_link_setup own = *setup;
    own.with_plant = false;
    memset(link, 0, sizeof *link);
    lqglink_controller_init(&link->controller, own.seed);
    lqglink_line_init(&link->line, &own, LQGLINK_FROM_CONTROLLER);
    memcpy(link->line.run, link->line.nonce, LQGLINK_NONCE_BYTES); /* a name that is new */
    link->period = FINE * LQGLINK_PERIOD;
    link->echo_timeout = LQGLINK_ECHO_TIMEOUT_MICROS;
}

static void stop(lqglink_controller_link *link, lqglink_status status)
{
    if (!link->has_stopped) {
        lqglink_line_send_bye(&link->line, status != LQGLINK_ENDED);
        link->status = (uint8_t)status;
        link->has_stopped = true;
    }
}

/* The watchdog. */
static void watch(lqglink_controller_link *link)
{
    const lqglink_controller *controller = &link->controller;
    if (link->has_stopped || controller->measured < 0) {
        return;
    }
    if (controller->has_overflowed) {
        stop(link, LQGLINK_OVERFLOWED);
    } else if (controller->age <= LQGLINK_LONGEST_AGE) {
        link->status = LQGLINK_RUNNING;
    } else if (LQGLINK_STOPS_ON_SILENCE) {
        stop(link, LQGLINK_SILENT);
    } else {
        link->status = LQGLINK_SILENT;
    }
}

static bool has_passed(const lqglink_controller_link *link, int64_t time, int64_t since)
{
    return link->line.now - since >= time;
}

static void send_control(lqglink_controller_link *link, uint8_t kind, int64_t value)
{
    link->control_sent_at = link->line.now;
    lqglink_line_send_control(&link->line, kind, value);
}

static void probe(lqglink_controller_link *link)
{
    if (link->line.has_session && has_passed(link, link->line.retry, link->probed_at)) {
        link->probed_at = link->line.now;
        link->unanswered = (uint8_t)(link->unanswered + (link->unanswered < 0xFF));
        lqglink_line_send_control(&link->line, LQGLINK_KIND_PROBE, 0);
    }
}

static void invite(lqglink_controller_link *link)
{
    link->invited_at = link->line.now;
    lqglink_line_send_hello(&link->line, LQGLINK_KIND_HELLO, NULL);
}

/* A session is kept past this, so that a sensor that is plugged in again just goes on. */
static bool is_peer_slot_free(const lqglink_controller_link *link)
{
    bool is_silent = has_passed(link, LQGLINK_MOST_SILENT_MICROS, link->line.heard_at);
    bool is_gone = is_silent && link->unanswered > LQGLINK_MOST_UNANSWERED_PROBES;
    return !link->line.has_session || is_gone;
}

static void mark_alive(lqglink_controller_link *link)
{
    link->line.heard_at = link->line.now;
    link->unanswered = 0;
}

static void measure_latency(lqglink_controller_link *link)
{
    link->is_measuring = true;
    link->measuring_since = link->line.clock;
    link->quickest_trip = link->second_trip = UINT32_MAX;
    link->trips = 0;
    link->echoed_at = 0;
}

static void send_echo(lqglink_controller_link *link)
{
    int overdue = link->overdue_echoes + (link->overdue_echoes < 0xFF);
    link->overdue_echoes = (uint8_t)(link->echoed_at ? overdue : 0);
    link->echoed_at = link->line.now;
    lqglink_line_send_echo(&link->line, ++link->echo);
}

/* The latency is half of the second quickest trip, so that no slow reply or freak decides. */
static void add_trip(lqglink_controller_link *link, uint32_t trip)
{
    uint32_t slower = trip > link->quickest_trip ? trip : link->quickest_trip;
    link->second_trip = slower < link->second_trip ? slower : link->second_trip;
    link->quickest_trip = trip < link->quickest_trip ? trip : link->quickest_trip;
    bool has_time = link->line.clock - link->measuring_since < LQGLINK_ENOUGH_ECHOES_MICROS;
    int wanted = has_time && !link->has_clock ? LQGLINK_MOST_ECHOES : LQGLINK_FEWEST_ECHOES;
    if (++link->trips < wanted) {
        return;
    }
    link->latency = link->second_trip / 2;
    link->is_measuring = link->trusts_clock = false;
    if (!link->is_synced) {
        link->control_sent_at = 0; /* The resync has waited for this, and goes at once. */
    }
    int64_t too_long = LQGLINK_DELAY * LQGLINK_PERIOD + LQGLINK_PACKET_PATIENCE_MICROS;
    if (!link->has_clock && link->latency >= too_long) {
        stop(link, LQGLINK_TOO_SLOW);
    }
}

static void hear_echo(lqglink_controller_link *link, uint8_t number)
{
    uint8_t behind = (uint8_t)(link->echo - number);
    if (!link->is_measuring || link->echoed_at == 0 || behind > link->overdue_echoes) {
        return;
    }
    uint32_t trip = (uint32_t)(link->line.now - link->echoed_at) + behind * link->echo_timeout;
    if (trip > LQGLINK_TIMEOUT_MICROS) {
        return; /* That was an outage, and no measure of how long to wait. */
    }
    link->overdue_echoes = 0;
    if (behind == 0) {
        link->echoed_at = 0;
        add_trip(link, trip);
    } else if (2 * trip > link->echo_timeout) { /* It was slow and not lost. */
        link->echo_timeout = 2 * trip;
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
    mark_alive(link);
    link->is_synced = false;
    link->status = link->has_clock ? link->status : (uint8_t)LQGLINK_JOINING;
    send_control(link, LQGLINK_KIND_ALIVE, 0);
    measure_latency(link);
}

static void hear_hello(lqglink_controller_link *link, const lqglink_hello *hello)
{
    lqglink_line *line = &link->line;
    bool is_from_peer = memcmp(hello->nonces, link->peer_nonces, sizeof link->peer_nonces) == 0;
    if (line->has_session && is_from_peer) {
        lqglink_line_send_control(line, LQGLINK_KIND_ALIVE, 0); /* The first one was lost. */
        return;
    }
    probe(link);
    if (!hello->has_our_nonce) { /* Only our nonce shows that it is no replay. */
        lqglink_line_send_hello(line, LQGLINK_KIND_HELLO, hello->nonces);
    } else if (!hello->has_our_terms) {
        link->status = link->has_clock ? link->status : (uint8_t)LQGLINK_MISMATCH;
    } else if (is_peer_slot_free(link)) {
        adopt_run_name(link, hello->run);
        assign_peer_slot(link, hello->nonces);
    } else if (line->heard_at > link->probed_at - line->retry) {
        lqglink_line_send_hello(line, LQGLINK_KIND_BUSY, hello->nonces);
    }
}

static void hear_control(lqglink_controller_link *link, uint8_t kind,
                         const lqglink_control_frame *control)
{
    link->line.their_control_counter = control->counter;
    mark_alive(link);
    if (kind == LQGLINK_KIND_SYNC && control->epoch != link->line.epoch) {
        link->line.epoch = control->epoch;
        link->next = control->value;
#if LQGLINK_REMINDS
        lqglink_controller_resync(&link->controller);
#endif
        link->is_synced = true;
        link->trusts_clock = false; /* The sensor may have started afresh. */
    } else if (kind == LQGLINK_KIND_BYE && control->value) { /* It waits for no answer. */
        link->status = LQGLINK_FAILED;
        link->has_stopped = true;
    } else if (kind == LQGLINK_KIND_BYE) {
        stop(link, link->status == LQGLINK_RUNNING ? LQGLINK_ENDED : LQGLINK_FAILED);
    }
}

/* Moves `due_at` on by so many of the sensor's samples. */
static void pass_time(lqglink_controller_link *link, int64_t samples)
{
    int64_t time = link->time_left_over + samples * link->period;
    link->due_at += time / FINE;
    link->time_left_over = (uint8_t)(time % FINE);
}

/* Between sparse packets only the period keeps the clock right, so that follows the corrections. */
static void correct_clock(lqglink_controller_link *link, int64_t sample, int64_t lateness)
{
    const int64_t nominal = FINE * LQGLINK_PERIOD, most = nominal / LQGLINK_MOST_DRIFT_ONE_IN;
    int64_t creep = (link->line.now - link->packet_at) / LQGLINK_MOST_DRIFT_ONE_IN;
    int64_t correction = lateness < creep ? lateness : creep;
    bool is_early = link->knows_period && lateness + creep < -LQGLINK_JUMP_MICROS;
    link->due_at += correction;
    link->corrections += correction;
    if (sample - link->window_began >= DRIFT_SAMPLES) {
        int64_t drift = link->period - nominal;
        drift += FINE * link->corrections / (sample - link->window_began) * 3 / 4;
        link->period = nominal + (drift > most ? most : drift < -most ? -most : drift);
        link->window_began = sample;
        link->corrections = 0;
        link->knows_period = true;
    }
    /* Only an echo can tell a new latency from a clock that has slipped. */
    bool is_late = lateness - correction > LQGLINK_JUMP_MICROS;
    link->late_packets = (uint8_t)(is_late ? link->late_packets + 1 : 0);
    if (!link->is_measuring && (is_early || link->late_packets == LATE_PACKETS_FOR_A_JUMP)) {
        measure_latency(link);
    }
}

/* This sample began then or earlier, to judge by its packet. */
static void recover_clock(lqglink_controller_link *link, int64_t sample, int64_t began)
{
    int64_t ahead = link->controller.sample - sample;
    if (ahead > LQGLINK_LONGEST_COAST) {
        return;
    }
    if (ahead < 0) {
        lqglink_controller_skip(&link->controller, -ahead);
        pass_time(link, link->trusts_clock ? -ahead : 0);
        ahead = 0;
    }
    int64_t due_at = began + ahead * link->period / FINE;
    if (link->trusts_clock) {
        correct_clock(link, sample, due_at - link->due_at);
    } else {
        link->due_at = due_at;
        link->window_began = sample;
        link->corrections = 0;
        link->knows_period = false;
    }
    link->packet_at = link->line.now;
    link->has_clock = link->trusts_clock = LQGLINK_SAMPLE_MICROS != 0;
}

static bool hears_packet(lqglink_controller_link *link, const lqglink_frame *frame)
{
    const lqglink_line *line = &link->line;
    int64_t number = lqglink_read_header(frame->body, link->next);
    if (!lqglink_line_read_packet(line, frame, number) || number > MAX_NUMBER) {
        return false;
    }
    mark_alive(link);
    link->next = number + 1;
    if (!link->is_synced) {
        return true;
    }
    int64_t longer = lqglink_line_time(line, frame->size - LQGLINK_SHORTEST_PACKET);
    recover_clock(link, number * LQGLINK_INTERVAL, line->now - link->latency - longer);
    lqglink_controller_take(&link->controller, number, frame->body, frame->size);
    return true;
}

/* It may be noise, or a packet whose sync was lost, or one from another session. */
static void hear_bad_frame(lqglink_controller_link *link)
{
    probe(link);
    if (is_peer_slot_free(link) && has_passed(link, link->line.retry, link->invited_at)) {
        invite(link);
    }
    if (!link->has_clock && lqglink_line_has_bad_hellos(&link->line)) {
        link->status = LQGLINK_UNREADABLE;
    }
}

static void hear(lqglink_controller_link *link, const lqglink_frame *frame)
{
    lqglink_line *line = &link->line;
    lqglink_hello hello;
    lqglink_control_frame control;
    if (lqglink_line_read_hello(line, frame, &hello)) {
        hear_hello(link, &hello);
    } else if (lqglink_line_read_echo(line, frame)) {
        hear_echo(link, frame->body[1]);
    } else if (line->has_session &&
               lqglink_line_read_control(line, &line->session, frame, &control)) {
        if (control.counter > line->their_control_counter) {
            hear_control(link, frame->kind, &control);
        }
    } else if (frame->kind != LQGLINK_KIND_PACKET || !hears_packet(link, frame)) {
        hear_bad_frame(link);
    }
}

/* After too long a silence, a header could have come round, or the filters need a restart. */
static bool needs_sync(const lqglink_controller_link *link)
{
    int64_t present = link->controller.sample - LQGLINK_DELAY - LQGLINK_HEARTBEAT;
    return !link->is_synced || present / LQGLINK_INTERVAL >= link->next + LQGLINK_MOST_UNHEARD;
}

static void run_timers(lqglink_controller_link *link)
{
    const lqglink_line *line = &link->line;
    if (!line->has_session) {
        if (has_passed(link, LQGLINK_KEEPALIVE_MICROS, link->invited_at)) {
            invite(link); /* A sensor may be waiting with an old session. */
        }
    } else if (link->is_measuring && has_passed(link, link->echo_timeout, link->echoed_at)) {
        send_echo(link);
    } else if (!link->is_measuring && has_passed(link, line->retry, link->control_sent_at) &&
               needs_sync(link)) {
        /* A new sensor counts on from there, so it is the sample of when this request arrives. */
        int64_t wanted = link->controller.sample + link->latency / LQGLINK_PERIOD;
        send_control(link, LQGLINK_KIND_RESYNC, link->has_clock ? wanted : 0);
    } else if (has_passed(link, LQGLINK_KEEPALIVE_MICROS, link->control_sent_at)) {
        send_control(link, LQGLINK_KIND_ALIVE, 0);
    }
}

bool lqglink_controller_link_poll(lqglink_controller_link *link, uint32_t micros,
                                  const uint8_t *bytes, size_t size)
{
    lqglink_frame frame;
    lqglink_line_tick(&link->line, micros);
    /* Catching up would apply a burst of inputs that were meant for then. */
    bool has_missed = link->has_clock && has_passed(link, link->period / FINE + 1, link->due_at);
    if (has_missed) {
        int64_t missed = FINE * (link->line.now - link->due_at) / link->period;
        lqglink_controller_skip(&link->controller, missed);
        pass_time(link, missed);
        watch(link);
    }
#if LQGLINK_REMINDS
    link->is_synced = !needs_sync(link); /* The estimates are apart, which no packet can mend. */
#endif
    for (size_t i = 0; i < size && !link->has_stopped; i++) {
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
    if (!link->has_clock || link->line.now < link->due_at) {
        return false;
    }
    int64_t sample = link->controller.sample - LQGLINK_DELAY;
    bool lacks_packet = lqglink_is_due(sample) && lqglink_first_packet_from(sample) >= link->next;
    bool may_wait = lacks_packet && !has_missed && !link->has_stopped;
    return !may_wait || has_passed(link, LQGLINK_PACKET_PATIENCE_MICROS, link->due_at);
}

bool lqglink_controller_link_step(lqglink_controller_link *link, lqglink_real input[LQGLINK_INPUTS])
{
    if (link->status == LQGLINK_RUNNING || (link->has_clock && link->line.now >= link->due_at)) {
        lqglink_controller_step(&link->controller, input);
        pass_time(link, 1);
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
