/* Either end on a serial line, 8N1, with the framing, handshake and keys of the Python nodes.
 *
 * A link holds its end and keeps the time of the samples. Call poll as often as you can, with the
 * time in microseconds, which may wrap round, and any bytes that have come. When it returns true,
 * call step. Read the fields that have a comment, and write none.
 */
#ifndef LQGLINK_LINK_H
#define LQGLINK_LINK_H

#include "lqglink.h"

#ifdef __cplusplus
extern "C" {
#endif

#define LQGLINK_NONCE_BYTES 8
#define LQGLINK_SECRET_BYTES 32

typedef struct {
    uint64_t seed;
    /* Puts bytes on the line. */
    void (*write)(void *context, const uint8_t *bytes, size_t size);
    /* Gives bytes, not all zero, that no board ever gave with this secret, even before a reset:
     * random ones, or a count of starts and a count of calls. A repeat lets a recording pass. */
    void (*nonce)(void *context, uint8_t nonce[LQGLINK_NONCE_BYTES]);
    void *context;
    /* LQGLINK_SECRET from lqglink_secret.h, which must stay in place; or NULL for no keys. */
    const uint8_t *secret;
    uint32_t baud;
    /* For a sensor whose measurements come from a plant node in lockstep, over a line that loses
     * nothing. Then poll returns true as soon as the controller is there. */
    bool with_plant;
} lqglink_link_setup;

typedef enum {
    LQGLINK_JOINING,    /* The other end has not answered yet. */
    LQGLINK_RUNNING,    /* The loop is closed. */
    LQGLINK_UNREADABLE, /* Its hellos fail their checksum, as they do with other keys. */
    LQGLINK_MISMATCH,   /* It has another design or seed, or only one end has a plant node. */
    LQGLINK_BUSY,       /* The controller has another sensor. */
    LQGLINK_SILENT,     /* For too long it has not been heard, or there has been no reading. */
    LQGLINK_TOO_SLOW,   /* The line is too slow for the design's delay, or for its packets. */
    LQGLINK_ENDED,      /* One end has stopped the run. */
    LQGLINK_FAILED,     /* One end has stopped it on a fault. */
    LQGLINK_OVERFLOWED  /* A reading was too large for the filters. */
} lqglink_status;

#define LQGLINK_RUN_BYTES 10
#define LQGLINK_SET_POINT_BYTES (4 * LQGLINK_TRACKED)
#define LQGLINK_LARGER(a, b) ((a) > (b) ? (a) : (b))
/* A packet, a hello or an announced set-point, and then a checksum. */
#define LQGLINK_MAX_FRAME \
    (LQGLINK_LARGER(LQGLINK_MAX_PACKET, LQGLINK_LARGER(45, 10 + LQGLINK_SET_POINT_BYTES)) + 4)
/* Room before a frame, for what its checksum covers and for COBS to grow into. */
#define LQGLINK_HEADROOM (10 + LQGLINK_MAX_FRAME / 254)
#define LQGLINK_BUFFER (LQGLINK_HEADROOM + LQGLINK_MAX_FRAME + 1)

typedef struct {
    uint32_t words[8];
} lqglink_checksum_key;
typedef lqglink_checksum_key lqglink_seal; /* a released name */

/* Why a controller has stopped, as its bye says. A node gives no more than the first. */
typedef enum {
    LQGLINK_FAULT_OTHER = 1,
    LQGLINK_FAULT_SILENCE, /* Its watchdog has tripped. */
    LQGLINK_FAULT_DELAY,   /* Packets take longer than the design's delay. */
    LQGLINK_FAULT_OVERFLOW
} lqglink_fault;

#define LQGLINK_TIMES 13

/* Small fields come first, where every processor reaches them with its shortest instructions. */
typedef struct {
    uint8_t side, epoch, block_left, bad_hellos, draw;
    bool has_session, has_begun, zero_follows;
    int32_t times[LQGLINK_TIMES];
    int32_t least_retry, retry, round_trip, backoff;
    uint32_t clock, control_counter, their_control_counter, received;
    lqglink_real byte_time;
    lqglink_link_setup setup;
    lqglink_checksum_key session;
    uint8_t nonce[LQGLINK_NONCE_BYTES], run[LQGLINK_RUN_BYTES], buffer[LQGLINK_BUFFER];
} lqglink_line;

#if LQGLINK_TRACKED
/* What has become of the last set-point that this end was given. */
typedef enum {
    LQGLINK_NOT_GIVEN,
    LQGLINK_PROPOSED,   /* The other end has yet to answer. */
    LQGLINK_AGREED,     /* Both ends have it, or will within a few retries. */
    LQGLINK_REFUSED,    /* It is past the other end's limits. */
    LQGLINK_UNANSWERED, /* The other end takes no changes, or the link is down. It tries on. */
    LQGLINK_WITHDRAWN   /* A new peer did not take the one in force, so the built-in one is back. */
} lqglink_set_point_status;

typedef struct {
    lqglink_real agreed[LQGLINK_TRACKED]; /* the newest from either end, in the device's units */
    uint32_t tried_at;
    uint8_t newest[LQGLINK_SET_POINT_BYTES], wanted[LQGLINK_SET_POINT_BYTES];
    uint8_t waiting[LQGLINK_SET_POINT_BYTES], waiting_kind, unconfirmed, tries;
    uint8_t status;  /* a lqglink_set_point_status */
    bool has_agreed; /* If not, the set-point is the one that is built in. */
    bool waiting_has_values;
} lqglink_set_point_changes;
#endif

typedef struct {
    lqglink_sensor sensor;    /* the end itself */
    uint8_t status;           /* a lqglink_status */
    uint8_t controller_fault; /* a lqglink_fault, after a controller has made it LQGLINK_FAILED */
    bool has_offer, has_clock, is_asked, is_invited, is_unanswered, lacks_readings, has_stopped;
    int64_t first, announced;
    lqglink_line line;
    uint8_t their_nonce[LQGLINK_NONCE_BYTES], their_run[LQGLINK_RUN_BYTES];
#if LQGLINK_TRACKED
    lqglink_set_point_changes set_point; /* see above */
#endif
} lqglink_sensor_link;

/* The client: it sends hellos until a controller answers, and connects again when a run ends.
 * It keeps sending to one that has gone silent. At too low a baud rate it never starts. */
void lqglink_sensor_link_init(lqglink_sensor_link *link, const lqglink_link_setup *setup);

/* Returns true when it is time to measure. */
bool lqglink_sensor_link_poll(lqglink_sensor_link *link, uint32_t micros, const uint8_t *bytes,
                              size_t size);

/* Returns the size of the packet that it sent, or 0. The measurement is as for lqglink_sensor_step,
 * so NULL stands for no reading. The counts in `sensor` start again with each run. */
size_t lqglink_sensor_link_step(lqglink_sensor_link *link,
                                const lqglink_real measurement[LQGLINK_OUTPUTS]);

/* Ends the run, so that the controller goes safe at once. Only init starts the link again. */
void lqglink_sensor_link_stop(lqglink_sensor_link *link, bool failed);

typedef struct {
    uint8_t echo, echo_state, lost_echoes, trips, packets;
    bool has_latency, is_trusted, can_wait, was_uneven, knows_drift, has_risen;
    int32_t latency; /* in microseconds, of the shortest packet when nothing holds it up */
    int32_t least, followed, shift, checked_shift, tolerance, jitter, quickest_trip;
    int32_t earliest, latest;
    lqglink_real drift, samples, checked_samples;
    lqglink_real fraction, shift_samples, earliest_samples;
    int32_t second_trip, slowest_trip, patience, last_spread, check_time, outlook;
} lqglink_clock;

typedef struct {
    lqglink_controller controller; /* the end itself */
    uint8_t status;                /* a lqglink_status */
    uint8_t unanswered, invitations;
    bool is_synced, is_holding, has_skipped_alive, has_packets, was_too_late;
    bool has_clock, is_driving, has_stopped;
    int64_t next;
    lqglink_line line;
    lqglink_clock clock; /* the sensor's */
    uint8_t peer_nonces[2 * LQGLINK_NONCE_BYTES];
#if LQGLINK_TRACKED
    lqglink_set_point_changes set_point; /* see above */
#endif
} lqglink_controller_link;

/* The server: it waits for a sensor, and then recovers that one's clock. */
void lqglink_controller_link_init(lqglink_controller_link *link, const lqglink_link_setup *setup);

/* Returns true when it is time for an input: never before the first packet, and at once when the
 * loop stops being under control. */
bool lqglink_controller_link_poll(lqglink_controller_link *link, uint32_t micros,
                                  const uint8_t *bytes, size_t size);

/* Returns false, with an input of zero, while the loop is not under control; `status` says why.
 * That is the device's zero and not the operating input, so apply your own if it is not safe.
 * If LQGLINK_STOPS_ON_SILENCE, a loop that has lost its packets stays that way until init. */
bool lqglink_controller_link_step(lqglink_controller_link *link,
                                  lqglink_real input[LQGLINK_INPUTS]);

/* Ends the run. Only init starts the link again. Until then, poll tells any sensor why. */
void lqglink_controller_link_stop(lqglink_controller_link *link, bool failed);

#if LQGLINK_TRACKED
/* Give a set-point at one end, at any time, and both switch to it in the same sample, a few retries
 * later. It replaces one that has yet to be agreed. Returns false, and changes nothing, if the
 * plant cannot hold it. Otherwise `set_point.status` says what becomes of it. */
bool lqglink_sensor_link_set_point(lqglink_sensor_link *link,
                                   const lqglink_real set_point[LQGLINK_TRACKED]);
bool lqglink_controller_link_set_point(lqglink_controller_link *link,
                                       const lqglink_real set_point[LQGLINK_TRACKED]);
#endif

#ifdef __cplusplus
}
#endif

#endif
