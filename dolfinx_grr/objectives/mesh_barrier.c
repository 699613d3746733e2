/* `ExpMesh` against the undeformed cell, on straight triangles and tetrahedra. A test holds it equal to its form. */
#include <math.h>

INLINE double cofactors_and_det(int dim, double a[3][3], double cofactors[3][3])
{
    if (dim == 2) {
        cofactors[0][0] = a[1][1], cofactors[0][1] = -a[1][0], cofactors[1][0] = -a[0][1], cofactors[1][1] = a[0][0];
        return a[0][0] * a[1][1] - a[0][1] * a[1][0];
    }
    for (int i = 0; i < 3; i++)
        for (int j = 0; j < 3; j++)
            cofactors[i][j] = a[(i + 1) % 3][(j + 1) % 3] * a[(i + 2) % 3][(j + 2) % 3] -
                              a[(i + 1) % 3][(j + 2) % 3] * a[(i + 2) % 3][(j + 1) % 3];
    return a[0][0] * cofactors[0][0] + a[0][1] * cofactors[0][1] + a[0][2] * cofactors[0][2];
}

INLINE double cell(int dim, const int64_t *nodes, const double *x, const double *u, double share, double kappa, double cap,
                   double largest, double least_shape, double *forces, double *distortion, double *volume)
{
    double edges[3][3], gradients[3][3], F[3][3], cofactors[3][3], size = 0;
    for (int k = 0; k < dim; k++)
        for (int j = 0; j < dim; j++) edges[k][j] = x[nodes[k + 1] * dim + j] - x[nodes[0] * dim + j];
    /* Row k becomes the gradient of the shape function of vertex k + 1. */
    const double scale = 1 / cofactors_and_det(dim, edges, gradients);
    for (int k = 0; k < dim; k++)
        for (int j = 0; j < dim; j++) gradients[k][j] *= scale;
    for (int i = 0; i < dim; i++)
        for (int j = 0; j < dim; j++) {
            F[i][j] = i == j;
            for (int k = 0; k < dim; k++) F[i][j] += (u[nodes[k + 1] * dim + i] - u[nodes[0] * dim + i]) * gradients[k][j];
            size += F[i][j] * F[i][j] / dim;
        }
    const double det = cofactors_and_det(dim, F, cofactors), power = 1 / (dim == 2 ? size : size * sqrt(size)), shape = det * power;
    double q, slope; /* q, and its derivative by the shape */
    if (shape > least_shape) {
        q = 1 / (shape * (dim == 2 ? shape : cbrt(shape)));
        slope = -4.0 / dim * q / shape;
    } else {
        slope = -4.0 / dim * largest / least_shape;
        q = largest + slope * (shape - least_shape);
    }
    const double z = q - kappa, beyond = z > cap ? z - cap : 0, weight = share * exp(z - beyond);
    for (int i = 0; i < dim; i++)
        for (int k = 0; k < dim; k++) {
            double force = 0;
            for (int j = 0; j < dim; j++) force += (cofactors[i][j] * power - shape / size * F[i][j]) * gradients[k][j];
            force *= weight * (1 + beyond) * slope;
            forces[nodes[k + 1] * dim + i] += force, forces[nodes[0] * dim + i] -= force;
        }
    *distortion = q, *volume = det;
    return weight * (1 + beyond + beyond * beyond / 2);
}

/* For nodes x displaced by u: add the gradient to `forces`, and give each cell's term, its q and its det F. */
int assemble(int64_t dim, int64_t count, const int64_t *cells, const double *x, const double *u, const double *shares,
             double kappa, double cap, double largest, double *forces, double *terms, double *distortions, double *volumes)
{
    const double least = pow(largest, -dim / 4.0);
    for (int64_t c = 0; c < count; c++)
        terms[c] = dim == 2 ? cell(2, cells + 3 * c, x, u, shares[c], kappa, cap, largest, least, forces, distortions + c, volumes + c)
                            : cell(3, cells + 4 * c, x, u, shares[c], kappa, cap, largest, least, forces, distortions + c, volumes + c);
    return 0;
}
