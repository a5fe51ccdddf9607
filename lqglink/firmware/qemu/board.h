/* The Cortex-M4F board that QEMU calls mps2-an386: its serial ports and its clock. */
#ifndef BOARD_H
#define BOARD_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define BOARD_TICKS_PER_MICROSECOND 25

enum { BOARD_LINK_PORT, BOARD_BENCH_PORT };

void board_write(int port, const void *bytes, size_t size);
/* Returns false if no byte is waiting. */
bool board_read(int port, uint8_t *byte);
uint32_t board_ticks(void);
uint32_t board_micros(void);
/* Until a byte comes, and for a hundredth of a second at the most. */
void board_sleep(void);

/* When it returns, QEMU ends. */
int main(void);

#endif
