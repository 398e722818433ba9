/* A tank that fills at a steady rate and drains in proportion to its level, as an FMI 2 unit.
   It serves for co-simulation and for model exchange, and stands in for what a Modelica tool would export. */

#include <math.h>
#include <stdlib.h>

#include "fmi2Functions.h"

/* The value references of modelDescription.xml. */
enum { LEVEL, RISE, AREA, VALVE, FLOW_1, FLOW_2, RIM, NOISE, PUMPS, SEED, COUNT };

typedef struct {
    double v[COUNT], time;
} Tank;

#define V ((Tank *)c)->v

static double inflow(fmi2Component c) {
    double luck = fmod(V[SEED] * 0.6180339887, 1) - 0.5;
    return V[PUMPS] * (V[FLOW_1] + V[FLOW_2]) + V[NOISE] * luck;
}

static double value(fmi2Component c, fmi2ValueReference r) {
    return r == RISE ? (inflow(c) - V[VALVE] * V[LEVEL]) / V[AREA] : V[r];
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible, fmi2Boolean logging) {
    Tank *tank = malloc(sizeof *tank);
    *tank = (Tank){.v = {[AREA] = 2, [VALVE] = 1, [FLOW_1] = 0.25, [FLOW_2] = 0.75, [RIM] = 100, [PUMPS] = 1}};
    return tank;
}

void fmi2FreeInstance(fmi2Component c) { free(c); }
const char *fmi2GetVersion(void) { return fmi2Version; }
const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }

#define ACCESS(Type)                                                                                      \
    fmi2Status fmi2Get##Type(fmi2Component c, const fmi2ValueReference r[], size_t n, fmi2##Type to[]) {  \
        while (n--) to[n] = value(c, r[n]);                                                               \
        return fmi2OK;                                                                                    \
    }                                                                                                     \
    fmi2Status fmi2Set##Type(fmi2Component c, const fmi2ValueReference r[], size_t n, const fmi2##Type from[]) { \
        while (n--) V[r[n]] = from[n];                                                                    \
        return fmi2OK;                                                                                    \
    }
ACCESS(Real)
ACCESS(Integer)

/* Co-simulation: each step is exact. A tank that overflows ends the run. */
fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real step, fmi2Boolean unused) {
    if (V[VALVE] == 0) return fmi2Error;
    double steady = inflow(c) / V[VALVE];
    V[LEVEL] = steady + (V[LEVEL] - steady) * exp(-V[VALVE] * step / V[AREA]);
    ((Tank *)c)->time = time + step;
    return V[LEVEL] > V[RIM] ? fmi2Discard : fmi2OK;
}

fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *ended) {
    *ended = V[LEVEL] > V[RIM];
    return fmi2OK;
}

fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Real *time) {
    *time = ((Tank *)c)->time;
    return fmi2OK;
}

/* Model exchange: the importer's solver integrates the level. */
fmi2Status fmi2GetContinuousStates(fmi2Component c, fmi2Real x[], size_t n) { return *x = V[LEVEL], fmi2OK; }
fmi2Status fmi2SetContinuousStates(fmi2Component c, const fmi2Real x[], size_t n) { return V[LEVEL] = *x, fmi2OK; }
fmi2Status fmi2GetDerivatives(fmi2Component c, fmi2Real rise[], size_t n) { return *rise = value(c, RISE), fmi2OK; }
fmi2Status fmi2GetNominalsOfContinuousStates(fmi2Component c, fmi2Real x[], size_t n) { return *x = 1, fmi2OK; }
fmi2Status fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo *info) { return *info = (fmi2EventInfo){0}, fmi2OK; }

fmi2Status fmi2CompletedIntegratorStep(fmi2Component c, fmi2Boolean unused, fmi2Boolean *event, fmi2Boolean *end) {
    *event = fmi2False;
    *end = V[LEVEL] > V[RIM];
    return fmi2OK;
}
