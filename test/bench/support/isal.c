// Times ISA-L's matrix product: isal COLUMNS ROWS BYTES MILLISECONDS prints seconds a call, for SSE and for its best.
#include <isa-l.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

typedef void kernel(int, int, int, unsigned char *, unsigned char **, unsigned char **);

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + time.tv_nsec / 1e9;
}

static unsigned char *random_bytes(int count) {
  unsigned char *bytes = aligned_alloc(64, (count + 63) / 64 * 64);
  for (int at = 0; at < count; at++) bytes[at] = rand();
  return bytes;
}

int main(int count, char **arguments) {
  if (count != 5) return 2;
  int columns = atoi(arguments[1]), rows = atoi(arguments[2]), bytes = atoi(arguments[3]);
  double seconds = atof(arguments[4]) / 1000;
  unsigned char *buffers[columns + rows], *tables = random_bytes(32 * columns * rows);
  for (int index = 0; index < columns + rows; index++) buffers[index] = random_bytes(bytes);
  ec_init_tables(columns, rows, random_bytes(columns * rows), tables);

  kernel *kernels[] = {ec_encode_data_sse, ec_encode_data};
  for (int index = 0; index < 2; index++) {
    long calls = 0;
    double start = now();
    for (; now() - start < seconds; calls++) kernels[index](bytes, columns, rows, tables, buffers, buffers + columns);
    printf("%g\n", (now() - start) / calls);
  }
  return 0;
}
