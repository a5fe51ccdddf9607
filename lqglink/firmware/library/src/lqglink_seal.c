/* The checksum that ends each frame: a MAC, keyed BLAKE2s-256 as in RFC 7693, or else a CRC.
 *
 * A checksum key is the hash's state after its key block, or the CRC's after the session's nonces.
 */
#include <string.h>

#include "lqglink_line.h"

#define BLOCK 64

static LQGLINK_ROM lqglink_checksum_key initial = {{
    0x6A09E667, 0xBB67AE85, 0x3C6EF372, 0xA54FF53A, 0x510E527F, 0x9B05688C, 0x1F83D9AB, 0x5BE0CD19,
}};

/* Which words of the block each round mixes in, two to a byte. */
static LQGLINK_ROM uint8_t schedule[10][8] = {
    {0x01, 0x23, 0x45, 0x67, 0x89, 0xAB, 0xCD, 0xEF},
    {0xEA, 0x48, 0x9F, 0xD6, 0x1C, 0x02, 0xB7, 0x53},
    {0xB8, 0xC0, 0x52, 0xFD, 0xAE, 0x36, 0x71, 0x94},
    {0x79, 0x31, 0xDC, 0xBE, 0x26, 0x5A, 0x40, 0xF8},
    {0x90, 0x57, 0x24, 0xAF, 0xE1, 0xBC, 0x68, 0x3D},
    {0x2C, 0x6A, 0x0B, 0x83, 0x4D, 0x75, 0xFE, 0x19},
    {0xC5, 0x1F, 0xED, 0x4A, 0x07, 0x63, 0x92, 0x8B},
    {0xDB, 0x7E, 0xC1, 0x39, 0x50, 0xF4, 0x86, 0x2A},
    {0x6F, 0xE9, 0xB3, 0x08, 0xC2, 0xD7, 0x14, 0xA5},
    {0xA2, 0x84, 0x76, 0x15, 0xFB, 0x9E, 0x3C, 0xD0},
};

static uint32_t rotated(uint32_t word, unsigned by)
{
    return word >> by | word << (32 - by);
}

/* Steps 0 to 3 mix the columns of a 4 by 4 matrix, and 4 to 7 its diagonals. */
static LQGLINK_NOINLINE void mix(uint32_t work[16], unsigned step, uint32_t first, uint32_t second)
{
    unsigned slant = step / 4, ia = step % 4, ib = 4 + (step + slant) % 4;
    unsigned ic = 8 + (step + 2 * slant) % 4, id = 12 + (step + 3 * slant) % 4;
    uint32_t a = work[ia], b = work[ib], c = work[ic], d = work[id];
    a += b + first;
    d = rotated(d ^ a, 16);
    c += d;
    b = rotated(b ^ c, 12);
    work[ia] = a += b + second;
    work[id] = d = rotated(d ^ a, 8);
    work[ic] = c += d;
    work[ib] = rotated(b ^ c, 7);
}

/* One block, which is `size` bytes and then zeros. `total` counts the bytes up to its end. */
static void compress(uint32_t state[8], const uint8_t *bytes, size_t size, uint32_t total,
                     bool is_last)
{
    uint32_t block[16] = {0}, work[16];
    for (size_t i = 0; i < size; i++) {
        block[i / 4] |= (uint32_t)bytes[i] << i % 4 * 8;
    }
    for (int i = 0; i < 8; i++) {
        work[i] = state[i];
        work[8 + i] = initial.words[i];
    }
    work[12] ^= total;
    work[14] = is_last ? ~work[14] : work[14];
    for (int round = 0; round < 10; round++) {
        for (unsigned step = 0; step < 8; step++) {
            unsigned pair = schedule[round][step];
            mix(work, step, block[pair / 16], block[pair % 16]);
        }
    }
    for (int i = 0; i < 8; i++) {
        state[i] ^= work[i] ^ work[8 + i];
    }
}

static void take_key(lqglink_checksum_key *key, const uint8_t bytes[LQGLINK_SECRET_BYTES])
{
    *key = initial;
    key->words[0] ^= 0x01012020; /* not a tree, and 32 bytes each of key and digest */
    compress(key->words, bytes, LQGLINK_SECRET_BYTES, BLOCK, false);
}

/* The first `count` bytes of the digest of a message that is not empty. */
static void digest(const lqglink_checksum_key *key, const uint8_t *message, size_t size,
                   uint8_t result[], unsigned count)
{
    lqglink_checksum_key state = *key;
    for (size_t done = 0; done < size; done += BLOCK) {
        bool is_last = size - done <= BLOCK;
        size_t part = is_last ? size - done : BLOCK;
        compress(state.words, message + done, part, (uint32_t)(BLOCK + done + part), is_last);
    }
    for (unsigned i = 0; i < count; i++) {
        result[i] = (uint8_t)(state.words[i / 4] >> i % 4 * 8);
    }
}

static uint16_t crc_after(uint32_t start, const uint8_t *bytes, size_t size)
{
    uint16_t crc = (uint16_t)start;
    for (size_t i = 0; i < size; i++) {
        crc = (uint16_t)(crc ^ (unsigned)bytes[i] << 8);
        for (int bit = 0; bit < 8; bit++) {
            crc = (uint16_t)((unsigned)crc << 1 ^ (crc & 0x8000u ? 0x1021u : 0u));
        }
    }
    return crc;
}

void lqglink_key_for_hellos(lqglink_checksum_key *key, const uint8_t *secret)
{
    key->words[0] = 0xFFFF;
    if (secret) {
        take_key(key, secret);
    }
}

void lqglink_key_for_session(lqglink_checksum_key *key, const uint8_t *secret,
                             const uint8_t *sensor_nonce, const uint8_t *controller_nonce)
{
    enum { LABEL = 7, NONCES = 2 * LQGLINK_NONCE_BYTES };
    uint8_t bytes[LQGLINK_SECRET_BYTES];
    memcpy(bytes, "session", LABEL);
    memcpy(bytes + LABEL, sensor_nonce, LQGLINK_NONCE_BYTES);
    memcpy(bytes + LABEL + LQGLINK_NONCE_BYTES, controller_nonce, LQGLINK_NONCE_BYTES);
    lqglink_key_for_hellos(key, secret);
    if (secret) {
        digest(key, bytes, LABEL + NONCES, bytes, sizeof bytes);
        take_key(key, bytes);
    } else {
        key->words[0] = crc_after(key->words[0], bytes + LABEL, NONCES);
    }
}

void lqglink_compute_checksum(const lqglink_checksum_key *key, bool is_keyed,
                              const uint8_t *covered, size_t size, uint8_t checksum[])
{
    if (is_keyed) {
        digest(key, covered, size, checksum, 4);
    } else {
        /* Inverted, or a frame would still pass with zeros after it. */
        unsigned crc = crc_after(key->words[0], covered, size) ^ 0xFFFFu;
        checksum[0] = (uint8_t)(crc >> 8);
        checksum[1] = (uint8_t)crc;
    }
}
