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
    line->now = 3600 * LQGLINK_SECOND; /* so that a time of 0 is long ago */
    if (setup->baud && !setup->with_plant) {
        line->byte_time = (uint32_t)(256 * 10 * LQGLINK_SECOND) / setup->baud; /* in 1/256 us */
    }
    line->retry = LQGLINK_RETRY_MICROS + lqglink_line_time(line, LQGLINK_RETRY_BYTES);
    setup->nonce(setup->context, line->nonce);
}

void lqglink_line_tick(lqglink_line *line, uint32_t micros)
{
    line->now += (uint32_t)(micros - line->clock);
    line->clock = micros;
}

int64_t lqglink_line_time(const lqglink_line *line, size_t size)
{
    return (int64_t)((uint64_t)line->byte_time * size >> 8);
}

/* A frame that is handed over during the last byte before it just keeps the line full. */
int64_t lqglink_line_backlog(const lqglink_line *line)
{
    return line->free_at - lqglink_line_time(line, 1) - line->now;
}

void lqglink_line_begin_session(lqglink_line *line, const lqglink_checksum_key *session)
{
    line->session = *session;
    line->has_session = true;
    line->heard_at = line->now;
    line->control_counter = line->their_control_counter = 0;
    line->epoch = 0;
    line->setup.nonce(line->setup.context, line->nonce);
}

static size_t checksum_bytes(const lqglink_line *line)
{
    return line->setup.secret ? 4 : 2;
}

int64_t lqglink_line_frame_time(const lqglink_line *line, size_t size)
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

static void send(lqglink_line *line, const lqglink_checksum_key *key, uint8_t *body, size_t size,
                 int64_t number)
{
    if (lqglink_line_backlog(line) > line->retry) {
        return; /* No flood of questions may fill the line. */
    }
    frame_checksum(line, key, line->side, body, size, number, body + size);
    uint8_t *start = body - LQGLINK_HEADROOM;
    /* After a pause a frame begins with a zero too, in case noise has come on the idle line. */
    bool has_paused = line->now - line->free_at > LQGLINK_LONG_PAUSE_MICROS;
    *start = 0;
    uint8_t *end = stuff(start + has_paused, body, size + checksum_bytes(line));
    *end++ = 0;
    size_t count = (size_t)(end - start);
    line->setup.write(line->setup.context, start, count);
    line->free_at = line->free_at > line->now ? line->free_at : line->now;
    line->free_at += lqglink_line_time(line, count);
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
    send(line, &key, body, put_terms(line, body + TERMS_AT), 0);
}

void lqglink_line_send_control(lqglink_line *line, uint8_t kind, int64_t value)
{
    uint8_t buffer[LQGLINK_HEADROOM + VALUE_AT + 8 + 5], *body = buffer + LQGLINK_HEADROOM;
    size_t size = 0;
    for (int64_t rest = value; rest > 0; rest >>= 8) {
        size++;
    }
    /* Past the last counter its frames are taken for replays, and so a new session follows. */
    line->control_counter += line->control_counter != 0xFFFFFFFF;
    body[0] = kind;
    put_number(body + COUNTER_AT, EPOCH_AT - COUNTER_AT, line->control_counter);
    body[EPOCH_AT] = line->epoch;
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
void lqglink_line_send_bye(lqglink_line *line, bool failed)
{
    for (int copy = 0; copy < LQGLINK_BYE_COPIES && line->has_session; copy++) {
        lqglink_line_send_control(line, LQGLINK_KIND_BYE, failed);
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
static bool passes(const lqglink_line *line, const lqglink_checksum_key *key,
                   const lqglink_frame *frame, int64_t number)
{
    uint8_t checksum[4];
    unsigned difference = 0;
    frame_checksum(line, key, !line->side, frame->body, frame->size, number, checksum);
    for (size_t i = 0; i < checksum_bytes(line); i++) {
        difference |= (unsigned)(checksum[i] ^ frame->body[frame->size + i]);
    }
    return difference == 0;
}

bool lqglink_line_read_packet(const lqglink_line *line, const lqglink_frame *frame, int64_t number)
{
    bool has_size = frame->size > LQGLINK_HEADER_BYTES && frame->size <= LQGLINK_MAX_PACKET;
    return has_size && line->epoch && passes(line, &line->session, frame, number);
}

bool lqglink_line_read_hello(lqglink_line *line, const lqglink_frame *frame, lqglink_hello *hello)
{
    const uint8_t *body = frame->body;
    uint8_t terms[RUN_AT - TERMS_AT];
    lqglink_checksum_key key;
    bool has_kind = frame->kind == LQGLINK_KIND_HELLO || frame->kind == LQGLINK_KIND_BUSY;
    if (!has_kind || frame->size + checksum_bytes(line) <= RUN_AT) {
        return false; /* Short noise says nothing of the keys. */
    }
    bool has_size = frame->size == RUN_AT || frame->size == RUN_AT + LQGLINK_RUN_BYTES;
    lqglink_key_for_hellos(&key, line->setup.secret);
    if (!has_size || !passes(line, &key, frame, 0) || body[1] != LQGLINK_FRAME_VERSION) {
        line->bad_hellos = (uint8_t)(line->bad_hellos + !lqglink_line_has_bad_hellos(line));
        return false;
    }
    line->bad_hellos = 0;
    hello->nonces = body + OWN_NONCE_AT;
    hello->run = body + RUN_AT;
    hello->has_our_nonce = memcmp(body + THEIR_NONCE_AT, line->nonce, LQGLINK_NONCE_BYTES) == 0;
    hello->has_our_terms =
        put_terms(line, terms) == frame->size && memcmp(body + TERMS_AT, terms, sizeof terms) == 0;
    return true;
}

bool lqglink_line_read_control(const lqglink_line *line, const lqglink_checksum_key *session,
                               const lqglink_frame *frame, lqglink_control_frame *control)
{
    bool has_size = frame->size >= VALUE_AT && frame->size <= VALUE_AT + 8;
    if (frame->kind < LQGLINK_KIND_ALIVE || !has_size || !passes(line, session, frame, 0)) {
        return false;
    }
    uint64_t value = get_number(frame->body + VALUE_AT, frame->size - VALUE_AT);
    control->value = value <= MAX_VALUE ? (int64_t)value : 0;
    control->counter = (uint32_t)get_number(frame->body + COUNTER_AT, EPOCH_AT - COUNTER_AT);
    control->epoch = frame->body[EPOCH_AT];
    return value <= MAX_VALUE;
}

bool lqglink_line_read_echo(const lqglink_line *line, const lqglink_frame *frame)
{
    return frame->kind == LQGLINK_KIND_ECHO && frame->size == 2 && line->has_session &&
           passes(line, &line->session, frame, 0);
}
