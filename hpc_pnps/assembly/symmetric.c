/* Products and Gauss-Seidel sweeps with the lower triangle of a symmetric matrix of blocks.
   They are bound by memory, so each reads the triangle once. `Real` and WIDTH come before. */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define RUN (int)(32 / sizeof(Real))
typedef Real Run __attribute__((vector_size(32), aligned(sizeof(Real)), may_alias));
typedef Real Node __attribute__((vector_size(4 * sizeof(Real)), aligned(sizeof(Real)), may_alias));

/* A node's rows follow each other, and each ends with the diagonal block. */
typedef struct {
    const int64_t *starts;
    const int *columns;
    Real *values;   /* padded with zeros, so that runs may pass the end */
    Real *inverses; /* of the diagonal blocks */
    Node *x, *sums; /* scratch */
    Real *line;
} Matrix;

#define ROW                                                            \
    const int *columns = m->columns + m->starts[i];                    \
    const int before = m->starts[i + 1] - m->starts[i] - 1;            \
    const int length = WIDTH * (before + 1);                           \
    Real *row = m->values + WIDTH * WIDTH * m->starts[i], *line = m->line

/* The blocks left of the diagonal, times x. */
static inline Node left(const Matrix *m, int i) {
    ROW;
    for (int k = 0; k < before; k++) *(Node *)(line + WIDTH * k) = m->x[columns[k]];
    *(Run *)(line + WIDTH * before) = (Run){0};
    Run sum[WIDTH] = {0};
    for (int k = 0; k < WIDTH * before; k += RUN)
        for (int c = 0; c < WIDTH; c++) sum[c] += *(Run *)(row + c * length + k) * *(Run *)(line + k);
    Node result = {0};
    for (int c = 0; c < WIDTH; c++) {
        Real total = 0;
        for (int l = 0; l < RUN / 2; l++) total += sum[c][l] + sum[c][l + RUN / 2];
        result[c] = total;
    }
    return result;
}

/* Their mirror images, times this node's x, are added to the earlier nodes' sums. */
static inline void mirror(const Matrix *m, int i) {
    ROW;
    const Node x = m->x[i];
    for (int k = 0; k < WIDTH * before; k += RUN) {
        Run sum = x[0] * *(Run *)(row + k);
        for (int c = 1; c < WIDTH; c++) sum += x[c] * *(Run *)(row + c * length + k);
        *(Run *)(line + k) = sum;
    }
    for (int k = 0; k < before; k++) m->sums[columns[k]] += *(Node *)(line + WIDTH * k);
}

static inline Node block_times(const Real *block, int stride, Node x) {
    Node result = {0};
    for (int c = 0; c < WIDTH; c++) {
        Real total = 0;
        for (int e = 0; e < WIDTH; e++) total += block[c * stride + e] * x[e];
        result[c] = total;
    }
    return result;
}

static inline Node node_of(const double *values, int i) {
    Node node = {0};
    for (int c = 0; c < WIDTH; c++) node[c] = values[(size_t)WIDTH * i + c];
    return node;
}

static void load(const Matrix *m, int nodes, const double *x) {
    for (int i = 0; i < nodes; i++) m->x[i] = node_of(x, i), m->sums[i] = (Node){0};
}

static void store(const Node *from, int nodes, double *to) {
    for (size_t i = 0; i < (size_t)nodes; i++)
        for (int c = 0; c < WIDTH; c++) to[WIDTH * i + c] = from[i][c];
}

void multiply(const Matrix *m, int nodes, const double *x, double *y) {
    load(m, nodes, x);
    for (int i = 0; i < nodes; i++) {
        ROW;
        m->sums[i] += left(m, i) + block_times(row + WIDTH * before, length, m->x[i]);
        mirror(m, i);
    }
    store(m->sums, nodes, y);
}

void sweep(const Matrix *m, int nodes, const double *b, double *x, int from_zero, int forward,
           int backward) {
#define SOLVE m->x[i] = block_times(m->inverses + (size_t)WIDTH * WIDTH * i, WIDTH, \
                                    node_of(b, i) - left(m, i) - m->sums[i])
    if (from_zero) memset(x, 0, sizeof(double) * WIDTH * nodes);
    load(m, nodes, x);
    for (int i = 0; forward && !from_zero && i < nodes; i++) mirror(m, i);
    for (int i = 0; forward && i < nodes; i++) SOLVE, m->sums[i] = (Node){0};
    for (int i = nodes - 1; backward && i >= 0; i--) SOLVE, mirror(m, i);
    store(m->x, nodes, x);
}

/* Fixed unknowns get the rows and columns of the identity. */
void constrain(const Matrix *m, int nodes, const char *fixed) {
    for (int i = 0; i < nodes; i++) {
        ROW;
        for (int k = 0; k < length; k++) line[k] = !fixed[WIDTH * columns[k / WIDTH] + k % WIDTH];
        for (int c = 0; c < WIDTH; c++, row += length) {
            Real kept = !fixed[WIDTH * i + c];
            for (int k = 0; k < length; k++) row[k] *= kept * line[k];
            row[WIDTH * before + c] += 1 - kept;
        }
    }
}

/* `count` square blocks of `size` unknowns each. */
void extract(const Matrix *m, int count, int size, const int64_t *unknowns, double *out) {
    for (; count--; unknowns += size, out += size * size)
        for (int a = 0; a < size; a++) {
            int i = unknowns[a] / WIDTH;
            ROW;
            for (int b = 0; b < size; b++) {
                int j = unknowns[b] / WIDTH, k = before;
                while (k > 0 && columns[k] > j) k--;
                if (columns[k] == j)
                    out[a * size + b] = out[b * size + a] =
                        row[unknowns[a] % WIDTH * length + WIDTH * k + unknowns[b] % WIDTH];
            }
        }
}
