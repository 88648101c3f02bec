/* An AMPL function library for the tests: saturation(a, form, k, t) = scale * a * shape(k t). */
#include <math.h>
#include <string.h>

#include "funcadd.h"

static double scale = 1.0;

static real saturation(arglist *al) {
    AmplExports *ae = al->AE;
    double a = *(double *)al->funcinfo * al->ra[0], k = al->ra[1], t = al->ra[2];
    double u = k * t, shape, slope, bend;

    if (k < 0) {
        al->Errmsg = (char *)ae->Tempmem(al->TMI, 64);
        sprintf(al->Errmsg, "the rate %g is negative", k);
        return 0;
    }
    if (strcmp(al->sa[0], "exponential") == 0) {
        shape = 1 - exp(-u), slope = exp(-u), bend = -exp(-u);
    } else {
        shape = u / (1 + u), slope = 1 / pow(1 + u, 2), bend = -2 / pow(1 + u, 3);
    }
    if (al->derivs) {
        al->derivs[0] = shape;
        al->derivs[1] = a * t * slope;
        /* A library may leave anything in the slope of an argument that is constant. */
        al->derivs[2] = al->dig && al->dig[2] ? NAN : a * k * slope;
    }
    if (al->hes) {
        al->hes[0] = 0;
        al->hes[1] = t * slope;
        al->hes[2] = a * t * t * bend;
        al->hes[3] = k * slope;
        al->hes[4] = a * (slope + u * bend);
        al->hes[5] = a * k * k * bend;
    }
    return a * shape;
}

void funcadd(AmplExports *ae) {
    addfunc("saturation", (rfunc)saturation, FUNCADD_STRING_ARGS, 4, &scale);
}
