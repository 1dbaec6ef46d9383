/* MPRK43I(1, 1/2) on NPZD by subtraction-free elimination: what the machine can do.
 * It has none of the package's guards for zeros, overflow or negative rates. */
#include <math.h>

#define INLINE static inline __attribute__((always_inline))
enum { LANES = 64 };

typedef struct { double n, p, z, d; } State;
typedef struct { double np, pz, pn, zn, dn, pd, zd; } Flows; /* np: from N to P */

INLINE Flows rates(State y) {
    return (Flows){y.n * y.p / (0.01 + y.n), 0.5 * (1 - exp(-1.21 * y.p * y.p)) * y.z,
                   0.01 * y.p, 0.01 * y.z, 0.003 * y.d, 0.05 * y.p, 0.02 * y.z};
}

#define MIX(f) u * a.f + v * b.f + w * c.f
INLINE Flows mix(double u, Flows a, double v, Flows b, double w, Flows c) {
    return (Flows){MIX(np), MIX(pz), MIX(pn), MIX(zn), MIX(dn), MIX(pd), MIX(zd)};
}

/* Eliminates Z, D and N in turn, which leaves P. */
INLINE State patankar(State y, Flows f, State rho) {
    double rz = 1 / (rho.z + f.zn + f.zd), rd = 1 / (rho.d + f.dn);
    double rn = 1 / (rho.n + f.np);
    double pd = f.pd + f.zd * rz * f.pz, d = y.d + f.zd * rz * y.z;
    double pn = f.pn + f.zn * rz * f.pz + f.dn * rd * pd;
    double n = y.n + f.zn * rz * y.z + f.dn * rd * d;
    double ends = rho.p + rho.z * rz * f.pz + rho.d * rd * pd + rho.n * rn * pn;
    double weight = (y.p + f.np * rn * n) / ends;
    return (State){rho.n * rn * (n + pn * weight), rho.p * weight,
                   rho.z * rz * (y.z + f.pz * weight), rho.d * rd * (d + pd * weight)};
}

INLINE State step(State y, double h) {
    Flows first = rates(y);
    State euler = patankar(y, mix(h, first, 0, first, 0, first), y);
    Flows second = rates(euler);
    Flows third = rates(patankar(y, mix(h / 4, first, h / 4, second, 0, first), euler));
    State sigma = patankar(y, mix(h / 2, first, h / 2, second, 0, first), euler);
    return patankar(y, mix(h / 6, first, h / 6, second, 2 * h / 3, third), sigma);
}

/* y has the shape (4, members), and members is a multiple of LANES. */
void batch(double *y, long members, long steps, double h) {
    double *restrict n = y, *restrict p = y + members;
    double *restrict z = y + 2 * members, *restrict d = y + 3 * members;
    for (long start = 0; start < members; start += LANES)
        for (long k = 0; k < steps; k++)
#pragma omp simd
            for (long m = start; m < start + LANES; m++) {
                State s = step((State){n[m], p[m], z[m], d[m]}, h);
                n[m] = s.n, p[m] = s.p, z[m] = s.z, d[m] = s.d;
            }
}

void single(double *y, long members, long steps, double h) {
    (void)members;
    State s = {y[0], y[1], y[2], y[3]};
    for (long k = 0; k < steps; k++) s = step(s, h);
    y[0] = s.n, y[1] = s.p, y[2] = s.z, y[3] = s.d;
}
