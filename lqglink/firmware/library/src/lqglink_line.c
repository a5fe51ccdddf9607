/* Frames on a serial line: a body and its checksum, in COBS and ended by a zero.
 *
 * A checksum covers more than the frame carries: who sent it, and for a packet its epoch and whole
 * number. So a packet needs no counter of its own, and still cannot be replayed.
 */
#include <string.h>

#include "lqglink_line.h"

#define CONTEXT 10 /* the bytes that a checksum covers before the body */
#define LONGEST_BLOCK 0xFF
#define FRAMING_BYTES 2 /* the length of one block, and the zero */
#define MAX_VALUE ((uint64_t)1 << 53)

/* Where each field of a hello starts, and of a control frame. */
enum { OWN_NONCE_AT = 2, THEIR_NONCE_AT = 10, TERMS_AT = 18, SEED_AT = 27, RUN_AT = 35 };
enum { COUNTER_AT = 1, EPOCH_AT = 5, VALUE_AT = 6 };

static void put_number(uint8_t *bytes, size_t size, uint64_t value)
{
    for (; size--; value >>= 8) {
        bytes[size] = (uint8_t)value;
    }
}

static uint64_t get_number(const uint8_t *bytes, size_t size)
{
    uint64_t value = 0;
    for (size_t i = 0; i < size; i++) {
        value = value << 8 | bytes[i];
    }
    return value;
}

void lqglink_line_init(lqglink_line *line, const lqglink_link_setup *setup, uint8_t side)
{
    line->setup = *setup;
    line->side = side;
    for (int i = 0; i < LQGLINK_TIMES; i++) {
        line->times[i] = -LQGLINK_LONG_TIME;
    }
    if (setup->baud && !setup->with_plant) {
        line->byte_time = (lqglink_real)1e7 / (lqglink_real)setup->baud;
    }
    line->least_retry = LQGLINK_RETRY_MICROS + lqglink_line_time(line, LQGLINK_RETRY_BYTES);
    line->retry = line->least_retry;
    setup->nonce(setup->context, line->nonce);
    line->draw = line->nonce[0];
}

void lqglink_line_tick(lqglink_line *line, uint32_t micros)
{
    uint32_t elapsed = micros - line->clock;
    line->clock = micros;
    for (int i = 0; i < LQGLINK_TIMES; i++) {
        bool is_long_ago = (uint32_t)line->times[i] + LQGLINK_LONG_TIME <= elapsed;
        line->times[i] = is_long_ago ? -LQGLINK_LONG_TIME : line->times[i] - (int32_t)elapsed;
    }
}

LQGLINK_NOINLINE int32_t lqglink_line_time(const lqglink_line *line, size_t size)
{
    return (int32_t)(line->byte_time * (lqglink_real)size);
}

/* A frame that is handed over during the last byte before it just keeps the line full. */
int32_t lqglink_line_backlog(const lqglink_line *line)
{
    return line->times[LQGLINK_FREE] - lqglink_line_time(line, 1);
}

void lqglink_line_set_round_trip(lqglink_line *line, int32_t round_trip)
{
    line->round_trip = round_trip < LQGLINK_TIMEOUT_MICROS ? round_trip : LQGLINK_TIMEOUT_MICROS;
    line->retry = line->least_retry + 2 * line->round_trip;
}

void lqglink_line_back_off(lqglink_line *line, bool is_doubled)
{
    int32_t wait = line->backoff << is_doubled;
    wait = wait < LQGLINK_MOST_BACKOFF_MICROS ? wait : LQGLINK_MOST_BACKOFF_MICROS;
    line->backoff = wait = wait > line->retry ? wait : line->retry;
    line->draw = (uint8_t)(line->draw * 109u + 89); /* It runs through all 256 values. */
    line->times[LQGLINK_RETRY] = wait + (wait >> 9) * line->draw;
}

void lqglink_line_begin_session(lqglink_line *line, const lqglink_checksum_key *session)
{
    line->session = *session;
    line->has_session = true;
    line->times[LQGLINK_HEARD] = 0;
    line->control_counter = line->their_control_counter = 0;
    line->epoch = 0;
    line->setup.nonce(line->setup.context, line->nonce);
}

static size_t checksum_bytes(const lqglink_line *line)
{
    return line->setup.secret ? 4 : 2;
}

int32_t lqglink_line_frame_time(const lqglink_line *line, size_t size)
{
    return lqglink_line_time(line, size + checksum_bytes(line) + FRAMING_BYTES);
}

static void frame_checksum(const lqglink_line *line, const lqglink_checksum_key *key,
                           unsigned sender, uint8_t *body, size_t size, int64_t number,
                           uint8_t checksum[])
{
    uint8_t *covered = body - CONTEXT;
    covered[0] = (uint8_t)sender;
    covered[1] = body[0] < LQGLINK_KIND_HELLO ? line->epoch : 0;
    put_number(covered + 2, 8, (uint64_t)number);
    lqglink_compute_checksum(key, line->setup.secret != NULL, covered, CONTEXT + size, checksum);
}

/* COBS in place: what is written stays behind what is read. Returns the end of the result. */
static uint8_t *stuff(uint8_t *result, const uint8_t *frame, size_t size)
{
    uint8_t *length = result++;
    *length = 1;
    for (size_t i = 0; i < size; i++) {
        uint8_t byte = frame[i];
        if (byte) {
            *result++ = byte;
            ++*length;
        }
        if (!byte || (*length == LONGEST_BLOCK && i + 1 < size)) {
            length = result++;
            *length = 1;
        }
    }
    return result;
}

static void extend(int32_t *end, int32_t time)
{
    *end = (*end > 0 ? *end : 0) + time;
}

static LQGLINK_NOINLINE void send(lqglink_line *line, const lqglink_checksum_key *key,
                                  uint8_t *body, size_t size, int64_t number)
{
    if (lqglink_line_backlog(line) > line->least_retry || !lqglink_line_has_airtime(line, false)) {
        return; /* No flood of questions may fill the line. */
    }
    frame_checksum(line, key, line->side, body, size, number, body + size);
    uint8_t *start = body - LQGLINK_HEADROOM;
    /* After a pause a frame begins with a zero too, in case noise has come on the idle line. */
    bool has_paused = line->times[LQGLINK_FREE] < -LQGLINK_LONG_PAUSE_MICROS;
    *start = 0;
    uint8_t *end = stuff(start + has_paused, body, size + checksum_bytes(line));
    *end++ = 0;
    size_t count = (size_t)(end - start);
    line->setup.write(line->setup.context, start, count);
    extend(&line->times[LQGLINK_FREE], lqglink_line_time(line, count));
#if LQGLINK_AIRTIME_FRAME_MICROS
    int32_t refill = LQGLINK_AIRTIME_FRAME_MICROS + (int32_t)count * LQGLINK_AIRTIME_BYTE_MICROS;
    extend(&line->times[LQGLINK_REFILLED], refill);
#endif
}

void lqglink_line_send_packet(lqglink_line *line, uint8_t *body, size_t size, int64_t number)
{
    send(line, &line->session, body, size, number);
}

/* Returns the size of a hello with these terms. */
static size_t put_terms(const lqglink_line *line, uint8_t terms[RUN_AT - TERMS_AT])
{
    for (size_t i = 0; i < sizeof lqglink_terms; i++) {
        terms[i] = lqglink_terms[i];
    }
    put_number(terms + (SEED_AT - TERMS_AT), RUN_AT - SEED_AT, line->setup.seed);
    return line->setup.with_plant ? RUN_AT : RUN_AT + LQGLINK_RUN_BYTES;
}

void lqglink_line_send_hello(lqglink_line *line, uint8_t kind, const uint8_t *their_nonce)
{
    uint8_t buffer[LQGLINK_BUFFER] = {0}, *body = buffer + LQGLINK_HEADROOM;
    lqglink_checksum_key key;
    body[0] = kind;
    body[1] = LQGLINK_FRAME_VERSION;
    memcpy(body + OWN_NONCE_AT, line->nonce, LQGLINK_NONCE_BYTES);
    if (their_nonce) {
        memcpy(body + THEIR_NONCE_AT, their_nonce, LQGLINK_NONCE_BYTES);
    }
    memcpy(body + RUN_AT, line->run, LQGLINK_RUN_BYTES);
    lqglink_key_for_hellos(&key, line->setup.secret);
    size_t size = put_terms(line, body + TERMS_AT);
    send(line, &key, body, kind == LQGLINK_KIND_INVITE ? 1 : size, 0);
}

/* Writes what every control frame begins with. */
static LQGLINK_INLINE void begin_control(lqglink_line *line, uint8_t *body, uint8_t kind)
{
    /* Past the last counter its frames are taken for replays, and so a new session follows. */
    line->control_counter += line->control_counter != 0xFFFFFFFF;
    body[0] = kind;
    put_number(body + COUNTER_AT, EPOCH_AT - COUNTER_AT, line->control_counter);
    body[EPOCH_AT] = line->epoch;
}

#if LQGLINK_TRACKED
void lqglink_line_send_content(lqglink_line *line, uint8_t kind, const uint8_t *content,
                               size_t size)
{
    uint8_t buffer[LQGLINK_BUFFER], *body = buffer + LQGLINK_HEADROOM;
    begin_control(line, body, kind);
    memcpy(body + VALUE_AT, content, size);
    send(line, &line->session, body, VALUE_AT + size, 0);
}
#endif

void lqglink_line_send_control(lqglink_line *line, uint8_t kind, int64_t value)
{
    uint8_t buffer[LQGLINK_HEADROOM + VALUE_AT + 8 + 5], *body = buffer + LQGLINK_HEADROOM;
    size_t size = 0;
    for (int64_t rest = value; rest > 0; rest >>= 8) {
        size++;
    }
    begin_control(line, body, kind);
    put_number(body + VALUE_AT, size, (uint64_t)value);
    send(line, &line->session, body, VALUE_AT + size, 0);
}

void lqglink_line_send_echo(lqglink_line *line, uint8_t number)
{
    uint8_t buffer[LQGLINK_HEADROOM + 2 + 5], *body = buffer + LQGLINK_HEADROOM;
    body[0] = LQGLINK_KIND_ECHO;
    body[1] = number;
    send(line, &line->session, body, 2, 0);
}

/* Several times, since none can follow later. */
void lqglink_line_send_bye(lqglink_line *line, uint8_t fault)
{
    for (int copy = 0; copy < LQGLINK_BYE_COPIES && line->has_session; copy++) {
        lqglink_line_send_control(line, LQGLINK_KIND_BYE, fault);
    }
}

/* One byte past the longest frame is kept, so that a longer one is known for that. */
static void keep(lqglink_line *line, uint8_t byte)
{
    if (line->received <= LQGLINK_MAX_FRAME) {
        line->buffer[LQGLINK_HEADROOM + line->received++] = byte;
    }
}

static void end_frame(lqglink_line *line, lqglink_frame *frame)
{
    bool has_size = line->received > checksum_bytes(line) && line->received <= LQGLINK_MAX_FRAME;
    frame->body = line->buffer + LQGLINK_HEADROOM;
    frame->size = 0;
    frame->kind = LQGLINK_KIND_DAMAGED;
    if (has_size && line->block_left == 0) {
        frame->size = (size_t)line->received - checksum_bytes(line);
        frame->kind = frame->body[0] < LQGLINK_KIND_HELLO ? LQGLINK_KIND_PACKET : frame->body[0];
    }
    line->received = 0;
    line->block_left = 0;
    line->has_begun = line->zero_follows = false;
}

bool lqglink_line_receive(lqglink_line *line, uint8_t byte, lqglink_frame *frame)
{
    if (byte == 0) {
        bool is_frame = line->has_begun;
        end_frame(line, frame);
        return is_frame;
    }
    if (line->block_left) {
        line->block_left--;
        keep(line, byte);
    } else {
        if (line->zero_follows) {
            keep(line, 0);
        }
        line->block_left = (uint8_t)(byte - 1);
        line->zero_follows = byte != LONGEST_BLOCK;
    }
    line->has_begun = true;
    return false;
}

/* It takes as long whichever byte is wrong. */
static LQGLINK_NOINLINE bool is_from(const lqglink_line *line, unsigned sender,
                                     const lqglink_checksum_key *key, const lqglink_frame *frame,
                                     int64_t number)
{
    uint8_t checksum[4];
    unsigned difference = 0;
    frame_checksum(line, key, sender, frame->body, frame->size, number, checksum);
    for (size_t i = 0; i < checksum_bytes(line); i++) {
        difference |= (unsigned)(checksum[i] ^ frame->body[frame->size + i]);
    }
    return difference == 0;
}

static LQGLINK_NOINLINE bool passes(const lqglink_line *line, const lqglink_checksum_key *key,
                                    const lqglink_frame *frame)
{
    return is_from(line, !line->side, key, frame, 0);
}

static bool has_hellos_key(uint8_t kind)
{
    return kind == LQGLINK_KIND_HELLO || kind == LQGLINK_KIND_BUSY || kind == LQGLINK_KIND_INVITE;
}

bool lqglink_line_is_own(const lqglink_line *line, const lqglink_frame *frame)
{
    lqglink_checksum_key key = line->session;
    if (has_hellos_key(frame->kind)) {
        lqglink_key_for_hellos(&key, line->setup.secret);
    }
    bool may_be = frame->kind != LQGLINK_KIND_PACKET && frame->kind != LQGLINK_KIND_DAMAGED;
    return may_be && is_from(line, line->side, &key, frame, 0);
}

bool lqglink_line_read_packet(const lqglink_line *line, const lqglink_frame *frame, int64_t number)
{
    bool has_size = frame->size > LQGLINK_HEADER_BYTES && frame->size <= LQGLINK_MAX_PACKET;
    return has_size && line->epoch && is_from(line, !line->side, &line->session, frame, number);
}

bool lqglink_line_read_hello(lqglink_line *line, const lqglink_frame *frame, lqglink_hello *hello)
{
    const uint8_t *body = frame->body;
    uint8_t terms[RUN_AT - TERMS_AT];
    lqglink_checksum_key key;
    if (!has_hellos_key(frame->kind)) {
        return false;
    }
    lqglink_key_for_hellos(&key, line->setup.secret);
    bool is_sound = passes(line, &key, frame);
    if (frame->size + checksum_bytes(line) <= RUN_AT) { /* Short noise says nothing of the keys. */
        hello->is_invitation = true;
        return is_sound && frame->kind == LQGLINK_KIND_INVITE;
    }
    bool has_size = frame->size == RUN_AT || frame->size == RUN_AT + LQGLINK_RUN_BYTES;
    if (!has_size || !is_sound || body[1] != LQGLINK_FRAME_VERSION) {
        line->bad_hellos = (uint8_t)(line->bad_hellos + !lqglink_line_has_bad_hellos(line));
        return false;
    }
    hello->is_invitation = get_number(body + THEIR_NONCE_AT, LQGLINK_NONCE_BYTES) == 0;
    line->bad_hellos = 0;
    hello->nonces = body + OWN_NONCE_AT;
    hello->run = body + RUN_AT;
    hello->has_our_nonce = memcmp(body + THEIR_NONCE_AT, line->nonce, LQGLINK_NONCE_BYTES) == 0;
    hello->has_our_terms =
        put_terms(line, terms) == frame->size && memcmp(body + TERMS_AT, terms, sizeof terms) == 0;
    return true;
}

#if LQGLINK_TRACKED
/* A frame with a set-point has content in place of a value. */
static size_t value_end(const lqglink_frame *frame)
{
    uint8_t kind = frame->kind;
    bool has_content = kind >= LQGLINK_FIRST_SET_POINT_KIND && kind <= LQGLINK_LAST_SET_POINT_KIND;
    return has_content ? VALUE_AT : frame->size;
}
#else
#define value_end(frame) ((frame)->size)
#endif

bool lqglink_line_read_control(const lqglink_line *line, const lqglink_checksum_key *session,
                               const lqglink_frame *frame, lqglink_control_frame *control)
{
    bool has_size = frame->size >= VALUE_AT && value_end(frame) <= VALUE_AT + 8;
    if (frame->kind < LQGLINK_KIND_ALIVE || !has_size || !passes(line, session, frame)) {
        return false;
    }
    uint64_t value = get_number(frame->body + VALUE_AT, value_end(frame) - VALUE_AT);
    control->value = value <= MAX_VALUE ? (int64_t)value : 0;
    control->counter = (uint32_t)get_number(frame->body + COUNTER_AT, EPOCH_AT - COUNTER_AT);
    control->epoch = frame->body[EPOCH_AT];
    return value <= MAX_VALUE;
}

bool lqglink_line_read_echo(const lqglink_line *line, const lqglink_frame *frame)
{
    return frame->kind == LQGLINK_KIND_ECHO && frame->size == 2 && line->has_session &&
           passes(line, &line->session, frame);
}
