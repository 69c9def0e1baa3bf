// An allocator's own books can name a block's address: jemalloc keeps the start of each gigabyte
// that a thread has used, in that thread's local storage.
// expect: leak count=1 bytes=65536 frame=lose_one
#include <stdint.h>
#include <stdlib.h>
#include "case.h"

void *kept[16];

NOINLINE void lose_one(void) {
    for (int i = 0; i < 16; i++) {
        void *block = aligned_alloc(1 << 30, 65536);
        // Any old pointer whose lower half has been cleared leads to a multiple of 4 GiB.
        if ((uint32_t)(uintptr_t)block != 0) return keep(block);
        kept[i] = block;
    }
}

int main(void) { lose_one(); }
