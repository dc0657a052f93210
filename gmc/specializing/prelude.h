/* What all specialized code begins with. REAL, INTEGER, F, BYTES and LANES are defined above. */
typedef __PTRDIFF_TYPE__ ptrdiff_t;

/* As in gmc/engine/instructions.h. */
typedef struct {
    void *data;
    long long down, across;
} View;

typedef struct {
    char *row;
    long long step, turn, bytes;
} Track;

typedef struct {
    long long step, source;
} Motion;

#define SHUFFLES 0
#ifdef __has_builtin
#if __has_builtin(__builtin_shufflevector)
#undef SHUFFLES
#define SHUFFLES 1
#endif
#endif

#define INLINE static inline __attribute__((always_inline))

#define APART static __attribute__((noinline))

#if LANES == 1
typedef REAL lanes;
typedef double wide;
#define CONVERT(x, type) ((type)(x))
#define fabs __builtin_fabs
#define fabsf __builtin_fabsf
#define sqrt __builtin_sqrt
#define sqrtf __builtin_sqrtf
#define log __builtin_log
#define logf __builtin_logf
#else
typedef REAL lanes __attribute__((vector_size(BYTES), may_alias));
typedef INTEGER mask __attribute__((vector_size(BYTES)));
typedef double wide __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#define CONVERT(x, type) __builtin_convertvector(x, type)
#define EACH(x) ((x) - (lanes){0})
#define CHOOSE(condition, x, y) choose((mask)(condition), x, y)
#define WHERE(condition) where((mask)(condition))

INLINE lanes choose(mask condition, lanes x, lanes y)
{
    return (lanes)((condition & (mask)x) | (~condition & (mask)y));
}

/* A bit for each lane. */
INLINE unsigned where(mask condition)
{
#if BYTES == 64 && LANES == 8
    return __builtin_ia32_cvtq2mask512(condition);
#elif BYTES == 64
    return __builtin_ia32_cvtd2mask512(condition);
#elif BYTES == 32 && LANES == 4
    return __builtin_ia32_movmskpd256((lanes)condition);
#elif BYTES == 32
    return __builtin_ia32_movmskps256((lanes)condition);
#else
    unsigned bits = 0;
    for (int lane = 0; lane < LANES; lane++) bits |= (condition[lane] & 1u) << lane;
    return bits;
#endif
}

INLINE lanes fabs_each(lanes x)
{
    return (lanes)((mask)x & ~(mask)-(lanes){0});
}

INLINE lanes sqrt_each(lanes x)
{
    for (int lane = 0; lane < LANES; lane++) x[lane] = F(__builtin_sqrt)(x[lane]);
    return x;
}

static lanes log_each(lanes x)
{
    for (int lane = 0; lane < LANES; lane++) x[lane] = F(__builtin_log)(x[lane]);
    return x;
}
#endif

INLINE int is_by_rows(View a, int columns)
{
    return a.down == columns && a.across == 1;
}

APART void copy(View from, View to, int rows, int columns)
{
    for (int i = 0; i < rows; i++) {
        for (int j = 0; j < columns; j++) {
            ((lanes *)to.data)[i * to.down + j * to.across] =
                ((const lanes *)from.data)[i * from.down + j * from.across];
        }
    }
}

/* The matrix itself if it lies by rows, and otherwise the room, which it may have to fill. */
INLINE View by_rows(View a, lanes *room, int rows, int columns, int fills)
{
    if (is_by_rows(a, columns)) return a;
    View laid = {room, columns, 1};
    if (fills) copy(a, laid, rows, columns);
    return laid;
}

typedef struct {
    char *data;
    long long down, across;
    const long long *steps;
} Argument;

INLINE int lies_by_rows(Argument a, long long rows, long long columns, long long size)
{
    return (rows == 1 || a.down == columns * size) && (columns == 1 || a.across == size) &&
           ((__UINTPTR_TYPE__)a.data | *a.steps) % size == 0;
}

#if LANES > 1
typedef REAL loose __attribute__((vector_size(BYTES), aligned(1), may_alias));
typedef REAL loose_real __attribute__((aligned(1), may_alias));
typedef double loose_double __attribute__((aligned(1), may_alias));

INLINE int is_packed(Argument a, long long rows, long long columns)
{
    const long long size = sizeof(REAL);
    return *a.steps == rows * columns * size && lies_by_rows(a, rows, columns, size);
}

APART void spread(Argument a, lanes *to, int rows, int columns)
{
    for (int i = 0; i < rows; i++) {
        for (int j = 0; j < columns; j++) {
            to[i * columns + j] = EACH(*(const loose_real *)(a.data + i * a.down + j * a.across));
        }
    }
}

/* A square of entries, which may lie beyond the array. */
INLINE void fetch(const REAL *array, ptrdiff_t first)
{
    __UINTPTR_TYPE__ start = (__UINTPTR_TYPE__)array + first * sizeof(REAL);
#pragma GCC unroll 16
    for (int at = 0; at < LANES * BYTES; at += 64) __builtin_prefetch((const char *)(start + at));
}
#endif
