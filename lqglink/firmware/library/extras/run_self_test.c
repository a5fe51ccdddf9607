#include <stdio.h>

#include "lqglink.h"

int main(void)
{
    const char *failed = lqglink_self_test();
    if (failed) {
        printf("The self-test failed in %s.\n", failed);
        return 1;
    }
    printf("The self-test passed.\n");
    return 0;
}
