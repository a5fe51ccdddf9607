/* The gaussian coder: fixed Huffman codes, chosen by the dither. It uses integers alone.
 *
 * A group of components takes one word for their high parts, and then their low bits. After the
 * escape word, each is in the Elias omega code.
 */
#include "lqglink_internal.h"

/* The rest of the last byte is left zero. */
void lqglink_write_bits(lqglink_writer *writer, uint64_t value, unsigned count)
{
    while (count--) {
        uint8_t *byte = &writer->bytes[writer->position / 8];
        unsigned place = (unsigned)(writer->position++ % 8), bit = (unsigned)(value >> count) & 1;
        *byte = (uint8_t)((place ? *byte : 0u) | bit << (7 - place));
    }
}

/* Past the end, the reader fails and gives zeros. */
uint64_t lqglink_read_bits(lqglink_reader *reader, unsigned count)
{
    uint64_t value = 0;
    for (; count; count--, reader->position++) {
        if (reader->position >= reader->end) {
            reader->has_failed = true;
            return 0;
        }
        unsigned byte = reader->bytes[reader->position / 8];
        value = value << 1 | (byte >> (7 - reader->position % 8) & 1);
    }
    return value;
}

static unsigned bit_length(uint64_t value)
{
    unsigned length = 0;
    for (; value; value >>= 1) {
        length++;
    }
    return length;
}

/* The code of 2q for q > 0, and else of 1 - 2q. In binary that is |q| and then a sign bit. */
static void write_omega(lqglink_writer *writer, int64_t symbol)
{
    uint64_t wrapped = 2 * lqglink_magnitude(symbol) + (symbol <= 0);
    if (symbol != 0) {
        unsigned width = bit_length(wrapped), groups = 0, length = 0;
        for (unsigned value = width - 1; value > 1; value = bit_length(value) - 1) {
            groups |= value << length;
            length += bit_length(value);
        }
        lqglink_write_bits(writer, groups, length);
        lqglink_write_bits(writer, wrapped, width);
    }
    lqglink_write_bits(writer, 0, 1);
}

static int64_t read_omega(lqglink_reader *reader)
{
    uint64_t wrapped = 1;
    while (lqglink_read_bits(reader, 1)) {
        if (wrapped > 63) {
            reader->has_failed = true;
            return 0;
        }
        wrapped = (uint64_t)1 << wrapped | lqglink_read_bits(reader, (unsigned)wrapped);
    }
    reader->has_failed |= wrapped / 2 > LQGLINK_MAX_MAGNITUDE;
    return wrapped % 2 ? -(int64_t)(wrapped / 2) : (int64_t)(wrapped / 2);
}

/* P(q | dither) = P(-q | -dither), so one code serves both signs of the dither. */
static uint64_t folded(uint64_t symbol, const lqglink_component *component)
{
    return component->is_negative ? 0 - symbol : symbol;
}

static uint64_t lowest_of(LQGLINK_ROM lqglink_member *member)
{
    return (uint64_t)member->lowest << member->shift;
}

/* One group of components, with the code that this sample's dither picks for it. */
typedef struct {
    int first, stop; /* among the members */
    uint32_t start, escape;
} chosen_code;

static chosen_code choose_code(int group, int first, const lqglink_component components[])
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
        uint64_t high = (value - lowest_of(member)) >> member->shift;
        if (high >= member->size) {
            return code->escape;
        }
        joint = joint * member->size + (uint32_t)high;
    }
    return joint;
}

static void write_symbol(lqglink_writer *writer, const chosen_code *code, uint32_t symbol)
{
    uint64_t word = 0;
    unsigned length = 0;
    for (uint32_t node = code->escape + symbol; node != 0; length++) {
        uint32_t branch = lqglink_branch_to[code->start + node - 1];
        word |= (uint64_t)(branch % 2) << length;
        node = branch / 2;
    }
    lqglink_write_bits(writer, word, length);
}

static uint32_t read_symbol(lqglink_reader *reader, const chosen_code *code)
{
    uint32_t node = 0;
    while (node < code->escape) {
        node = lqglink_node_at[code->start + 2 * node + (uint32_t)lqglink_read_bits(reader, 1)];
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
                lqglink_write_bits(writer, value, lqglink_members[i].shift);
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
                uint64_t high = joint / place_value % member->size;
                uint64_t low = lqglink_read_bits(reader, member->shift);
                uint64_t value = lowest_of(member) + (high << member->shift) + low;
                component->symbol = (int64_t)folded(value, component);
            }
        }
    }
}
