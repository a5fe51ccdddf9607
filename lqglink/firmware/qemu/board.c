#include <string.h>

#include "board.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))

#define UART(port, offset) REGISTER(0x40004000u + 0x1000u * (uint32_t)(port) + (offset))
enum { DATA = 0x0, STATE = 0x4, CONTROL = 0x8, CLEAR_INTERRUPTS = 0xC, DIVIDER = 0x10 };
enum { SENDER_FULL = 1, RECEIVER_FULL = 2 };
#define RECEIVER_INTERRUPTS 0x5u

#define TIMER_CONTROL REGISTER(0x40000000u)
#define TIMER_VALUE REGISTER(0x40000004u)
#define TIMER_RELOAD REGISTER(0x40000008u)
#define SYSTICK_CONTROL REGISTER(0xE000E010u)
#define SYSTICK_RELOAD REGISTER(0xE000E014u)
#define ENABLE_INTERRUPTS REGISTER(0xE000E100u)
#define CLEAR_PENDING REGISTER(0xE000E280u)
#define INTERRUPT_CONTROL REGISTER(0xE000ED04u)
#define RESET_CONTROL REGISTER(0xE000ED0Cu)
#define COPROCESSORS REGISTER(0xE000ED88u)

void board_write(int port, const void *bytes, size_t size)
{
    for (size_t i = 0; i < size; i++) {
        while (UART(port, STATE) & SENDER_FULL) {
        }
        UART(port, DATA) = ((const uint8_t *)bytes)[i];
    }
}

bool board_read(int port, uint8_t *byte)
{
    bool is_waiting = UART(port, STATE) & RECEIVER_FULL;
    if (is_waiting) {
        *byte = (uint8_t)UART(port, DATA);
    }
    return is_waiting;
}

uint32_t board_ticks(void)
{
    return ~TIMER_VALUE;
}

uint32_t board_micros(void)
{
    static uint32_t micros, counted;
    uint32_t passed = (board_ticks() - counted) / BOARD_TICKS_PER_MICROSECOND;
    counted += passed * BOARD_TICKS_PER_MICROSECOND;
    return micros += passed;
}

/* Interrupts are masked, so they only wake the processor. */
void board_sleep(void)
{
    UART(BOARD_LINK_PORT, CLEAR_INTERRUPTS) = UART(BOARD_BENCH_PORT, CLEAR_INTERRUPTS) = 0xF;
    CLEAR_PENDING = RECEIVER_INTERRUPTS;
    INTERRUPT_CONTROL = 1u << 25; /* and SysTick's */
    if (!((UART(BOARD_LINK_PORT, STATE) | UART(BOARD_BENCH_PORT, STATE)) & RECEIVER_FULL)) {
        __asm__ volatile("wfi");
    }
}

/* The C library's own are made for speed, and would take five times the room. */
void *memset(void *bytes, int value, size_t size)
{
    while (size--) {
        ((uint8_t *)bytes)[size] = (uint8_t)value;
    }
    return bytes;
}

int memcmp(const void *left, const void *right, size_t size)
{
    int difference = 0;
    for (size_t i = 0; i < size && !difference; i++) {
        difference = ((const uint8_t *)left)[i] - ((const uint8_t *)right)[i];
    }
    return difference;
}

static void end(void)
{
    for (;;) {
        RESET_CONTROL = 0x05FA0004u;
    }
}

/* QEMU's loader has already put the variables in RAM. */
static void start(void)
{
    COPROCESSORS = 0xFu << 20;
    __asm__ volatile("cpsid i\n dsb\n isb");
    for (int port = BOARD_LINK_PORT; port <= BOARD_BENCH_PORT; port++) {
        UART(port, DIVIDER) = 16;
        UART(port, CONTROL) = 0xB; /* send, receive, and interrupt on receiving */
        (void)UART(port, DATA);    /* so that QEMU looks for input at once */
    }
    ENABLE_INTERRUPTS = RECEIVER_INTERRUPTS;
    TIMER_RELOAD = TIMER_VALUE = 0xFFFFFFFFu;
    TIMER_CONTROL = 1;
    SYSTICK_RELOAD = 10000 * BOARD_TICKS_PER_MICROSECOND;
    SYSTICK_CONTROL = 7;
    main();
    end();
}

/* After the stack's top, which board.ld puts first: reset, and the two unmaskable faults. */
__attribute__((used, section(".vectors"))) static void (*const vectors[])(void) = {start, end, end};
