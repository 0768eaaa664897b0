/* A bicubic B-spline with several values, at many points. SciPy's takes ten times as long. */
#include <stddef.h>

/* Sets the four basis functions that are not zero at x, and returns the index of the first.
   `span` is the interval of the last point, which the next one usually shares. */
static inline int basis(const double *t, int count, double x, int *span, double *b) {
    int k = *span;
    if (!(t[k] <= x && x < t[k + 1])) {
        k = 3;
        for (int end = count; end - k > 1;) {
            int middle = (k + end) / 2;
            if (x < t[middle]) end = middle; else k = middle;
        }
    }
    b[0] = 1;
#pragma GCC unroll 3
    for (int degree = 1; degree <= 3; degree++) { /* Cox and de Boor's recursion */
        double carried = 0;
#pragma GCC unroll 3
        for (int i = 0; i < degree; i++) {
            double low = t[k + 1 + i - degree], high = t[k + 1 + i], share = b[i] / (high - low);
            b[i] = carried + (high - x) * share;
            carried = (x - low) * share;
        }
        b[degree] = carried;
    }
    return (*span = k) - 3;
}

/* `c` is (rows, columns, WIDTH), and `out` is (WIDTH, points). */
void evaluate(const double *x_knots, const double *y_knots, const double *c, int rows, int columns,
              size_t points, const double *x, const double *y, double *out) {
    int spans[2] = {3, 3};
    for (size_t p = 0; p < points; p++) {
        double u[4], v[4], sum[WIDTH] = {0};
        int row = basis(x_knots, rows, x[p], spans, u), column = basis(y_knots, columns, y[p], spans + 1, v);
        for (int i = 0; i < 4; i++) {
            const double *at = c + WIDTH * ((size_t)(row + i) * columns + column);
#pragma GCC unroll 8
            for (int k = 0; k < WIDTH; k++)
                sum[k] += u[i] * (v[0] * at[k] + v[1] * at[WIDTH + k] + v[2] * at[2 * WIDTH + k] + v[3] * at[3 * WIDTH + k]);
        }
        for (int k = 0; k < WIDTH; k++) out[k * points + p] = sum[k];
    }
}
