/* What both ends of a serial line do alike. Programs include lqglink_link.h, and not this. */
#ifndef LQGLINK_LINE_H
#define LQGLINK_LINE_H

#include "lqglink_internal.h"
#include "lqglink_link.h"
#include "lqglink_rules.h"

#define LQGLINK_SECOND ((int64_t)1000000)
/* A design without a sample time has no clock, and its link is never due by one. */
#define LQGLINK_PERIOD ((int64_t)(LQGLINK_SAMPLE_MICROS ? LQGLINK_SAMPLE_MICROS : 1))

enum { LQGLINK_FROM_SENSOR, LQGLINK_FROM_CONTROLLER };

/* A frame's first byte, unless it is a packet. Those from ALIVE on are control frames. */
enum {
    LQGLINK_KIND_PACKET = 0,
    LQGLINK_KIND_HELLO = 0x80,
    LQGLINK_KIND_BUSY = 0x81,
    LQGLINK_KIND_ECHO = 0x82,
    LQGLINK_KIND_ALIVE = 0x90,
    LQGLINK_KIND_PROBE = 0x91,
    LQGLINK_KIND_RESYNC = 0x92,
    LQGLINK_KIND_SYNC = 0x93,
    LQGLINK_KIND_BYE = 0x94,
    LQGLINK_KIND_DAMAGED = 0xFF
};

/* It lies in the line's buffer, until the next byte comes. */
typedef struct {
    uint8_t *body;
    size_t size; /* without the checksum */
    uint8_t kind;
} lqglink_frame;

typedef struct {
    const uint8_t *nonces; /* the sender's, and then what it has of ours */
    const uint8_t *run;
    bool has_our_nonce, has_our_terms;
} lqglink_hello;

typedef struct {
    int64_t value;
    uint32_t counter;
    uint8_t epoch;
} lqglink_control_frame;

/* The design's fingerprint, the coder's letter and its tables' digest, in lqglink_design.c. */
extern LQGLINK_ROM uint8_t lqglink_terms[9];

/* lqglink_seal.c */

void lqglink_key_for_hellos(lqglink_checksum_key *key, const uint8_t *secret);
void lqglink_key_for_session(lqglink_checksum_key *key, const uint8_t *secret,
                             const uint8_t *sensor_nonce, const uint8_t *controller_nonce);
/* A MAC of four bytes, or a CRC of two. */
void lqglink_compute_checksum(const lqglink_checksum_key *key, bool is_keyed,
                              const uint8_t *covered, size_t size, uint8_t checksum[]);

/* lqglink_line.c */

void lqglink_line_init(lqglink_line *line, const lqglink_link_setup *setup, uint8_t side);
void lqglink_line_tick(lqglink_line *line, uint32_t micros);
/* How long so many bytes take on the line. */
int64_t lqglink_line_time(const lqglink_line *line, size_t size);
/* The same for a frame whose body has this size, if that is short. */
int64_t lqglink_line_frame_time(const lqglink_line *line, size_t size);
/* How long a frame would have to queue. */
int64_t lqglink_line_backlog(const lqglink_line *line);
void lqglink_line_begin_session(lqglink_line *line, const lqglink_checksum_key *session);

/* `body` lies LQGLINK_HEADROOM into a buffer of LQGLINK_BUFFER bytes. */
void lqglink_line_send_packet(lqglink_line *line, uint8_t *body, size_t size, int64_t number);
void lqglink_line_send_hello(lqglink_line *line, uint8_t kind, const uint8_t *their_nonce);
void lqglink_line_send_control(lqglink_line *line, uint8_t kind, int64_t value);
void lqglink_line_send_echo(lqglink_line *line, uint8_t number);
void lqglink_line_send_bye(lqglink_line *line, bool failed);

/* Returns true when this byte ends a frame. Nothing in that is to be trusted until it is read. */
bool lqglink_line_receive(lqglink_line *line, uint8_t byte, lqglink_frame *frame);
bool lqglink_line_read_packet(const lqglink_line *line, const lqglink_frame *frame, int64_t number);
bool lqglink_line_read_hello(lqglink_line *line, const lqglink_frame *frame, lqglink_hello *hello);
bool lqglink_line_read_control(const lqglink_line *line, const lqglink_checksum_key *session,
                               const lqglink_frame *frame, lqglink_control_frame *control);
bool lqglink_line_read_echo(const lqglink_line *line, const lqglink_frame *frame);

/* One or two may be noise. */
static inline bool lqglink_line_has_bad_hellos(const lqglink_line *line)
{
    return line->bad_hellos >= LQGLINK_BAD_HELLOS_TO_TELL;
}

#endif
