/* What both ends of a serial line do alike. Programs include lqglink_link.h, and not this. */
#ifndef LQGLINK_LINE_H
#define LQGLINK_LINE_H

#include "lqglink_internal.h"
#include "lqglink_link.h"
#include "lqglink_rules.h"

/* A design without a sample time has no clock, and its link is never due by one. */
#define LQGLINK_PERIOD ((int32_t)(LQGLINK_SAMPLE_MICROS ? LQGLINK_SAMPLE_MICROS : 1))

/* The entries of `times`. Each is an instant, in microseconds from now, so one that has passed is
 * below zero. None falls below -LQGLINK_LONG_TIME, which stands for long ago or never. */
enum {
    LQGLINK_FREE,    /* when the line has sent all that it was given */
    LQGLINK_HEARD,   /* the other end, in this session */
    LQGLINK_DUE,     /* the next sample */
    LQGLINK_RETRY,   /* the end of the back-off */
    LQGLINK_PACKET,  /* the last one */
    LQGLINK_GREETED, /* the sensor's last hello, or the controller's last invitation */
    LQGLINK_REFILLED, /* the duty cycle's token bucket */
    /* The sensor's: */
    LQGLINK_LISTENED,  /* for an answer, which a packet could collide with */
    LQGLINK_KEEPALIVE, /* the controller's next */
    /* The controller's: */
    LQGLINK_ANNOUNCED = LQGLINK_LISTENED, /* its last keep-alive or resync */
    LQGLINK_PROBED,
    LQGLINK_HELD, /* since when a frame has waited for a gap */
    LQGLINK_ECHO, /* when one left, or may leave */
    LQGLINK_CHECK,
    LQGLINK_WINDOW_ENDS
};

enum { LQGLINK_FROM_SENSOR, LQGLINK_FROM_CONTROLLER };

/* A frame's first byte, unless it is a packet. Those from ALIVE on are control frames. */
enum {
    LQGLINK_KIND_PACKET = 0,
    LQGLINK_KIND_HELLO = 0x80,
    LQGLINK_KIND_BUSY = 0x81,
    LQGLINK_KIND_ECHO = 0x82,
    LQGLINK_KIND_INVITE = 0x83,
    LQGLINK_KIND_ALIVE = 0x90,
    LQGLINK_KIND_PROBE = 0x91,
    LQGLINK_KIND_RESYNC = 0x92,
    LQGLINK_KIND_SYNC = 0x93,
    LQGLINK_KIND_BYE = 0x94,
    LQGLINK_FIRST_SET_POINT_KIND = 0x98,
    LQGLINK_LAST_SET_POINT_KIND = 0x9C,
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
    bool has_our_nonce, has_our_terms, is_invitation;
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
int32_t lqglink_line_time(const lqglink_line *line, size_t size);
/* The same for a frame whose body has this size, if that is short. */
int32_t lqglink_line_frame_time(const lqglink_line *line, size_t size);
/* How long a frame would have to queue. */
int32_t lqglink_line_backlog(const lqglink_line *line);
void lqglink_line_set_round_trip(lqglink_line *line, int32_t round_trip);
/* Sets LQGLINK_RETRY, with jitter so that two ends cannot collide for ever. */
void lqglink_line_back_off(lqglink_line *line, bool is_doubled);
void lqglink_line_begin_session(lqglink_line *line, const lqglink_checksum_key *session);

/* `body` lies LQGLINK_HEADROOM into a buffer of LQGLINK_BUFFER bytes. */
void lqglink_line_send_packet(lqglink_line *line, uint8_t *body, size_t size, int64_t number);
/* The kind may be LQGLINK_KIND_INVITE too. */
void lqglink_line_send_hello(lqglink_line *line, uint8_t kind, const uint8_t *their_nonce);
void lqglink_line_send_control(lqglink_line *line, uint8_t kind, int64_t value);
#if LQGLINK_TRACKED
#define LQGLINK_CONTENT_AT 6 /* where a frame with a set-point has that, in place of a value */
void lqglink_line_send_content(lqglink_line *line, uint8_t kind, const uint8_t *content,
                               size_t size);
#endif
void lqglink_line_send_echo(lqglink_line *line, uint8_t number);
void lqglink_line_send_bye(lqglink_line *line, uint8_t fault);

/* Returns true when this byte ends a frame. Nothing in that is to be trusted until it is read. */
bool lqglink_line_receive(lqglink_line *line, uint8_t byte, lqglink_frame *frame);
bool lqglink_line_read_packet(const lqglink_line *line, const lqglink_frame *frame, int64_t number);
bool lqglink_line_read_hello(lqglink_line *line, const lqglink_frame *frame, lqglink_hello *hello);
bool lqglink_line_read_control(const lqglink_line *line, const lqglink_checksum_key *session,
                               const lqglink_frame *frame, lqglink_control_frame *control);
bool lqglink_line_read_echo(const lqglink_line *line, const lqglink_frame *frame);
/* Many RS-485 adapters hear what they send. A sensor's own packets are not recognised. */
bool lqglink_line_is_own(const lqglink_line *line, const lqglink_frame *frame);

/* Frames that nobody waits for leave half of the duty cycle's bucket to packets and answers. */
static inline bool lqglink_line_has_airtime(const lqglink_line *line, bool is_unasked)
{
    int32_t most = LQGLINK_BUCKET_MICROS >> is_unasked;
    return !LQGLINK_AIRTIME_FRAME_MICROS || line->times[LQGLINK_REFILLED] < most;
}

/* One or two may be noise. */
static inline bool lqglink_line_has_bad_hellos(const lqglink_line *line)
{
    return line->bad_hellos >= LQGLINK_BAD_HELLOS_TO_TELL;
}

/* lqglink_clock.c */

enum { LQGLINK_NO_ECHO, LQGLINK_ECHO_WAITS, LQGLINK_ECHO_IS_OUT, LQGLINK_ECHO_IS_BACK };

/* The sensor is a new one, with a clock and perhaps a route of its own. */
void lqglink_clock_restart(lqglink_clock *clock, lqglink_line *line);
/* Moves LQGLINK_DUE on by so many of the sensor's samples. */
void lqglink_clock_pass(lqglink_clock *clock, lqglink_line *line, int32_t samples);
int32_t lqglink_clock_samples_in(const lqglink_clock *clock, int32_t time);
/* A packet has come, `ahead` samples before the one that is due. It took `longer` on the line than
 * the shortest would have. */
void lqglink_clock_observe(lqglink_clock *clock, lqglink_line *line, int32_t ahead, int32_t longer);
void lqglink_clock_hear_echo(lqglink_clock *clock, lqglink_line *line, uint8_t number);
/* It decides when an echo is wanted. The link sends that, once there is a gap for it. */
void lqglink_clock_tend(lqglink_clock *clock, lqglink_line *line);

#endif
