/* The size field at one point. Gmsh asks for thousands, one at a time. */
#include <math.h>

typedef struct { double r, z, along_r, along_z, size, growth, on_wall; } Feature;
typedef struct { double largest, x, z, radius, on_molecule, growth, halo, gap; } Rules;

double size_at(double x, double y, double z, const Rules *rules, const Feature *features, int count) {
    double size = rules->largest, to_wall = INFINITY, r = hypot(x, y);
    for (const Feature *f = features; f < features + count; f++) {
        double across = r - f->r, up = z - f->z;
        double squared = fmax(f->along_r * f->along_r + f->along_z * f->along_z, 1e-300);
        double t = fmin(fmax((across * f->along_r + up * f->along_z) / squared, 0), 1);
        double distance = hypot(across - t * f->along_r, up - t * f->along_z);
        size = fmin(size, f->size + f->growth * distance);
        if (f->on_wall) to_wall = fmin(to_wall, distance);
    }
    double a = rules->radius, depth = fabs(hypot(hypot(x - rules->x, y), z - rules->z) - a);
    if (a == 0) return size;
    /* Slower growth close to the molecule, where the forces are made. */
    double near = fmin(depth, 2 * a);
    size = fmin(size, rules->on_molecule + rules->growth * (depth - near * (1 - rules->halo)));
    return depth < a ? fmin(size, rules->gap * sqrt((depth + to_wall) * a)) : size;
}
