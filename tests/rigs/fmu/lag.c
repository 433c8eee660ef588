/* A first-order lag, x' = -x + gain u, as an FMU of either version. Its variables are u, x, y = 2 x and gain.
   With a negative gain its third step fails. */
#include <math.h>
#include <stdlib.h>

#if VERSION == 2
#include "fmi2Functions.h"
#define FMI(name) fmi2##name
#else
#include "fmi3Functions.h"
#define FMI(name) fmi3##name
#endif

enum { U, X, Y, GAIN, STEPS, COUNT };

static double *fresh(void) {
    double *v = calloc(COUNT, sizeof *v);
    v[GAIN] = 1;
    return v;
}

static int step(double *v, double h) {
    v[X] += (1 - exp(-h)) * (v[GAIN] * v[U] - v[X]);
    v[Y] = 2 * v[X];
    return v[GAIN] < 0 && ++v[STEPS] == 3 ? FMI(Error) : FMI(OK);
}

static int get(double *v, const unsigned *refs, size_t n, double *out) {
    while (n--) out[n] = v[refs[n]];
    return FMI(OK);
}

static int set(double *v, const unsigned *refs, size_t n, const double *in) {
    while (n--) v[refs[n]] = in[n];
    return FMI(OK);
}

#if VERSION == 2
fmi2Component fmi2Instantiate(fmi2String a, fmi2Type b, fmi2String c, fmi2String d, const fmi2CallbackFunctions *e,
                              fmi2Boolean f, fmi2Boolean g) { return fresh(); }
fmi2Status fmi2GetReal(fmi2Component v, const fmi2ValueReference r[], size_t n, fmi2Real x[]) { return get(v, r, n, x); }
fmi2Status fmi2SetReal(fmi2Component v, const fmi2ValueReference r[], size_t n, const fmi2Real x[]) { return set(v, r, n, x); }
fmi2Status fmi2DoStep(fmi2Component v, fmi2Real t, fmi2Real h, fmi2Boolean a) { return step(v, h); }
#else
fmi3Instance fmi3InstantiateCoSimulation(fmi3String a, fmi3String b, fmi3String c, fmi3Boolean d, fmi3Boolean e,
                                         fmi3Boolean f, fmi3Boolean g, const fmi3ValueReference h[], size_t i,
                                         fmi3InstanceEnvironment j, fmi3LogMessageCallback k,
                                         fmi3IntermediateUpdateCallback l) { return fresh(); }
fmi3Status fmi3GetFloat64(fmi3Instance v, const fmi3ValueReference r[], size_t n, fmi3Float64 x[], size_t m) { return get(v, r, n, x); }
fmi3Status fmi3SetFloat64(fmi3Instance v, const fmi3ValueReference r[], size_t n, const fmi3Float64 x[], size_t m) { return set(v, r, n, x); }
fmi3Status fmi3DoStep(fmi3Instance v, fmi3Float64 t, fmi3Float64 h, fmi3Boolean a, fmi3Boolean *event, fmi3Boolean *end,
                      fmi3Boolean *early, fmi3Float64 *reached) {
    *event = *end = *early = 0;
    *reached = t + h;
    return step(v, h);
}
#endif
