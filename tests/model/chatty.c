/* Functions that use the services which the AMPL Solver Library promises. */
#include "funcadd.h"

static int rising(const void *a, const void *b, void *unused) {
    return *(const real *)a > *(const real *)b ? 1 : -1;
}

/* x times the median of three numbers that it parses, sorts and reports. */
static real scaled(arglist *al) {
    AmplExports *ae = al->AE;
    real *numbers = (real *)ae->Tempmem(al->TMI, 3 * sizeof(real));
    numbers[0] = ae->Strtod("7", 0);
    ae->Sscanf("2 3", "%lf %lf", numbers + 1, numbers + 2);
    ae->Qsortv(numbers, 3, sizeof(real), rising, 0);
    ae->PrintF("median %g\n", numbers[1]);
    ae->FprintF(ae->StdErr, "a remark\n");
    if (al->derivs) al->derivs[0] = numbers[1];
    if (al->hes) al->hes[0] = 0;
    return numbers[1] * al->ra[0];
}

static real secret(arglist *al) {
    al->AE->Crypto("key", 0);
    return al->ra[0];
}

void funcadd(AmplExports *ae) {
    addfunc("scaled", (rfunc)scaled, FUNCADD_REAL_VALUED, 1, 0);
    addfunc("two_or_more", (rfunc)scaled, FUNCADD_REAL_VALUED, -3, 0);
    addfunc("text", (rfunc)scaled, FUNCADD_STRING_VALUED, 1, 0);
    addfunc("secret", (rfunc)secret, FUNCADD_REAL_VALUED, 1, 0);
}
