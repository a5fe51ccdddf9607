/* The gaussian coder: fixed Huffman codes, chosen by the dither. It uses integers alone.
 *
 * A group of components takes one word for their high parts, and then their low bits. After the
 * escape word, each is in the Elias omega code.
 */
#include "lqglink_internal.h"

/* The rest of the last byte is left zero. */
void lqglink_write_bit(lqglink_writer *writer, unsigned bit)
{
    uint8_t *byte = &writer->bytes[writer->position / 8];
    unsigned place = (unsigned)(writer->position++ % 8);
    *byte = (uint8_t)((place ? *byte : 0u) | bit << (7 - place));
}

/* Past the end, the reader fails and gives zeros. */
unsigned lqglink_read_bit(lqglink_reader *reader)
{
    if (reader->position >= reader->end) {
        reader->has_failed = true;
        return 0;
    }
    unsigned byte = reader->bytes[reader->position / 8];
    return byte >> (7 - reader->position++ % 8) & 1;
}

/* Appends so many bits to `value`. */
static uint64_t read_after(lqglink_reader *reader, uint64_t value, unsigned count)
{
    while (count--) {
        value = value << 1 | lqglink_read_bit(reader);
    }
    return value;
}

/* Words are found from their last bit back, so they go on a stack. A one marks its bottom. */
typedef uint64_t bit_stack;
#define EMPTY 1

/* Returns how many bits the value has. */
static unsigned push(bit_stack *stack, uint64_t value)
{
    unsigned length = 0;
    for (; value; value >>= 1, length++) {
        *stack = *stack << 1 | (value & 1);
    }
    return length;
}

static LQGLINK_NOINLINE void write_stack(lqglink_writer *writer, bit_stack stack)
{
    for (; stack != EMPTY; stack >>= 1) {
        lqglink_write_bit(writer, stack & 1);
    }
}

/* The code of 2q for q > 0, and else of 1 - 2q. In binary that is |q| and then a sign bit. */
static void write_omega(lqglink_writer *writer, int64_t symbol)
{
    if (symbol != 0) {
        bit_stack lengths = EMPTY, magnitude = EMPTY;
        unsigned length = push(&magnitude, lqglink_magnitude(symbol));
        while (length > 1) {
            length = push(&lengths, length) - 1;
        }
        write_stack(writer, lengths);
        write_stack(writer, magnitude);
        lqglink_write_bit(writer, symbol < 0);
    }
    lqglink_write_bit(writer, 0);
}

static int64_t read_omega(lqglink_reader *reader)
{
    uint64_t wrapped = 1;
    while (lqglink_read_bit(reader)) {
        if (wrapped > 63) {
            reader->has_failed = true;
            return 0;
        }
        wrapped = read_after(reader, 1, (unsigned)wrapped);
    }
    reader->has_failed |= wrapped / 2 > LQGLINK_MAX_MAGNITUDE;
    return wrapped % 2 ? -(int64_t)(wrapped / 2) : (int64_t)(wrapped / 2);
}

/* P(q | dither) = P(-q | -dither), so one code serves both signs of the dither. */
static uint64_t folded(uint64_t symbol, const lqglink_component *component)
{
    return component->is_negative ? 0 - symbol : symbol;
}

/* Most designs have no low bits, and then need no 64-bit shifts. */
static unsigned low_bits(LQGLINK_ROM lqglink_member *member)
{
    return LQGLINK_HAS_LOW_BITS ? member->shift : 0;
}

/* One group of components, with the code that this sample's dither picks for it. */
typedef struct {
    int first, stop; /* among the members */
    uint32_t start, escape;
} chosen_code;

static LQGLINK_INLINE chosen_code choose_code(int group, int first,
                                              const lqglink_component components[])
{
    chosen_code code = {first, first, lqglink_groups[group].start, lqglink_groups[group].escape};
    uint32_t choice = 0;
    do {
        unsigned bins = lqglink_members[code.stop].bins;
        unsigned bin = components[lqglink_members[code.stop].index].bin;
        choice = choice * bins + bin * bins / LQGLINK_FINEST_BINS;
    } while (!lqglink_members[code.stop++].is_last);
    code.start += choice * 2 * code.escape;
    return code;
}

static uint32_t joint_symbol(const chosen_code *code, const lqglink_component components[])
{
    uint32_t joint = 0;
    for (int i = code->first; i < code->stop; i++) {
        LQGLINK_ROM lqglink_member *member = &lqglink_members[i];
        const lqglink_component *component = &components[member->index];
        uint64_t value = folded((uint64_t)component->symbol, component);
        uint64_t lowest = (uint64_t)member->lowest << low_bits(member);
        uint64_t high = (value - lowest) >> low_bits(member);
        if (high >= member->size) {
            return code->escape;
        }
        joint = joint * member->size + (uint32_t)high;
    }
    return joint;
}

static void write_symbol(lqglink_writer *writer, const chosen_code *code, uint32_t symbol)
{
    bit_stack word = EMPTY;
    for (uint32_t node = code->escape + symbol; node != 0;) {
        uint32_t branch = lqglink_branch_to[code->start + node - 1];
        word = word << 1 | branch % 2;
        node = branch / 2;
    }
    write_stack(writer, word);
}

static uint32_t read_symbol(lqglink_reader *reader, const chosen_code *code)
{
    uint32_t node = 0;
    while (node < code->escape) {
        node = lqglink_node_at[code->start + 2 * node + lqglink_read_bit(reader)];
    }
    return node - code->escape;
}

void lqglink_write_codeword(lqglink_writer *writer, const lqglink_component components[])
{
    for (int group = 0, i = 0; i < LQGLINK_RANK; group++) {
        chosen_code code = choose_code(group, i, components);
        uint32_t joint = joint_symbol(&code, components);
        write_symbol(writer, &code, joint);
        for (; i < code.stop; i++) {
            const lqglink_component *component = &components[lqglink_members[i].index];
            if (joint == code.escape) {
                write_omega(writer, component->symbol);
            } else {
                uint64_t value = folded((uint64_t)component->symbol, component);
                for (unsigned left = low_bits(&lqglink_members[i]); left > 0; left--) {
                    lqglink_write_bit(writer, value >> (left - 1) & 1);
                }
            }
        }
    }
}

void lqglink_read_codeword(lqglink_reader *reader, lqglink_component components[])
{
    for (int group = 0, i = 0; i < LQGLINK_RANK; group++) {
        chosen_code code = choose_code(group, i, components);
        uint32_t joint = read_symbol(reader, &code), place_value = code.escape;
        for (; i < code.stop; i++) {
            LQGLINK_ROM lqglink_member *member = &lqglink_members[i];
            lqglink_component *component = &components[member->index];
            if (joint == code.escape) {
                component->symbol = read_omega(reader);
            } else {
                place_value /= member->size;
                int high = member->lowest + (int)(joint / place_value % member->size);
                uint64_t value = read_after(reader, (uint64_t)high, low_bits(member));
                component->symbol = (int64_t)folded(value, component);
            }
        }
    }
}
