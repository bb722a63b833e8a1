// Times ISA-L's matrix product. To each line "COLUMNS ROWS BYTES MILLISECONDS" it answers with the
// milliseconds a call of its SSE kernel and of its best.
#include <isa-l.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

typedef void kernel(int, int, int, unsigned char *, unsigned char **, unsigned char **);

static double now_ms(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec * 1e3 + time.tv_nsec / 1e6;
}

static unsigned char *random_bytes(int count) {
  unsigned char *bytes = aligned_alloc(64, (count + 63) / 64 * 64);
  for (int at = 0; at < count; at++) bytes[at] = rand();
  return bytes;
}

static void measure(int columns, int rows, int bytes, int ms) {
  unsigned char *buffers[columns + rows], *matrix = random_bytes(columns * rows);
  unsigned char *tables = random_bytes(32 * columns * rows);
  for (int index = 0; index < columns + rows; index++) buffers[index] = random_bytes(bytes);
  ec_init_tables(columns, rows, matrix, tables);

  kernel *kernels[] = {ec_encode_data_sse, ec_encode_data};
  for (int index = 0; index < 2; index++) {
    long calls = 0;
    double start = now_ms();
    for (; now_ms() - start < ms; calls++) kernels[index](bytes, columns, rows, tables, buffers, buffers + columns);
    printf(index == 0 ? "%g " : "%g\n", (now_ms() - start) / calls);
  }
  fflush(stdout);
  for (int index = 0; index < columns + rows; index++) free(buffers[index]);
  free(matrix);
  free(tables);
}

int main(void) {
  int columns, rows, bytes, ms;
  while (scanf("%d %d %d %d", &columns, &rows, &bytes, &ms) == 4) measure(columns, rows, bytes, ms);
  return 0;
}
