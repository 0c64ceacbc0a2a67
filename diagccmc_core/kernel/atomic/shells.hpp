// The products of two shells of atomic orbitals, as sums of Hermite Gaussians: McMurchie and
// Davidson, J. Comput. Phys. 26, 218 (1978).
#pragma once

#include "hermite.hpp"

namespace diagccmc::atomic {

// Integrals that the Schwarz inequality puts below this are left out.
constexpr double negligible = 1e-17;
inline const double coulomb_factor = 2 * std::pow(std::numbers::pi, 2.5);

using Point = std::array<double, 3>;
using Lists = std::vector<std::vector<double>>;

// Its functions are [contraction][harmonic].
struct Shell {
    int l;
    Point centre;
    std::vector<double> exponents;
    Lists contractions;  // over the exponents
    Lists harmonics;     // over the powers of degree l

    int size() const { return contractions.size() * harmonics.size(); }
};

// The product of two primitive shells.
struct Primitive {
    struct Term {
        int number;
        double factor;
    };
    // The Hermite Gaussians of two harmonics, and where those lie among the rows of the pair.
    struct Expansion {
        int row, first, end;
    };

    double exponent, norm;  // no row has a self-repulsion above the square of `norm`
    Point centre;
    std::vector<Expansion> expansions;
    std::vector<Term> terms, contractions;  // the latter by their first row

    // From a line of `n` registers for each Hermite Gaussian, adds to one for each row.
    void expand(const Values* lines, int64_t n, Values* out) const {
        for (int64_t j = 0; j + 4 <= n; j += 4) expand<4>(lines + j, n, out + j);
        unrolled<3>([&](auto k) {
            if (n % 4 == k + 1) expand<k + 1>(lines + n / 4 * 4, n, out + n / 4 * 4);
        });
    }

private:
    template <int width>
    void expand(const Values* lines, int64_t n, Values* out) const {
        for (const auto [row, first, end] : expansions) {
            Values sums[width] = {};
            for (const Term term : std::span(&terms[first], end - first))
                unrolled<width>(
                    [&](auto j) { sums[j] += term.factor * lines[term.number * n + j]; });
            for (const Term term : contractions) {
                Values* to = out + (term.number + row) * n;
                unrolled<width>([&](auto j) { to[j] += term.factor * sums[j]; });
            }
        }
    }
};

// Along one axis, x_A^i x_B^j = Σ E[i][j][t] (∂/∂P)^t under the Gaussian at P.
class Coefficients {
public:
    Coefficients(int la, int lb, double exponent, double from_a, double from_b)
        : columns_(lb + 1), depth_(la + lb + 2), values_((la + 1) * columns_ * depth_) {
        values_[0] = 1;
        for (int i = 0; i <= la; ++i)
            for (int j = !i; j <= lb; ++j) {
                const double *old = j ? of(i, j - 1) : of(i - 1, j), shift = j ? from_b : from_a;
                for (int t = 0; t <= i + j; ++t)
                    values_[(i * columns_ + j) * depth_ + t] =
                        (t ? old[t - 1] / (2 * exponent) : 0) + shift * old[t] +
                        (t + 1) * old[t + 1];
            }
    }
    const double* of(int i, int j) const { return &values_[(i * columns_ + j) * depth_]; }

private:
    int columns_, depth_;
    std::vector<double> values_;
};

// Its rows are [function of a][function of b].
class ShellPair {
public:
    ShellPair() = default;
    ShellPair(const Shell& a, const Shell& b) : degree(a.l + b.l), size(a.size() * b.size()) {
        const std::array powers{powers_of(a.l, a.l), powers_of(b.l, b.l), powers_of(0, degree)};
        // In a shell's square, the two orders of two primitives are the same function.
        for (size_t i = 0; i < a.exponents.size(); ++i)
            for (size_t j = 0; j < (&a == &b ? i + 1 : b.exponents.size()); ++j)
                add_primitive(a, i, b, j, powers);
    }

    int degree = 0, size = 0;
    std::vector<Primitive> primitives;

private:
    using AllPowers = std::array<std::vector<Powers>, 3>;  // of a, of b and of their product
    // No pair of normalised primitives has a norm near this, even in the core of a heavy atom.
    static constexpr double largest_norm = 1e3;

    void add_primitive(const Shell& a, size_t i, const Shell& b, size_t j,
                       const AllPowers& powers) {
        const double alpha = a.exponents[i], beta = b.exponents[j], p = alpha + beta;
        Primitive made{p, 0, {}, {}, {}, {}};
        std::vector<Coefficients> by_axis;
        double overlap = 1, largest = 0;
        for (int axis = 0; axis < 3; ++axis) {
            const double apart = b.centre[axis] - a.centre[axis];
            made.centre[axis] = a.centre[axis] + beta / p * apart;
            by_axis.emplace_back(a.l, b.l, p, beta / p * apart, -alpha / p * apart);
            overlap *= std::exp(-alpha * beta / p * apart * apart);
        }
        for (int m = 0; m < std::ssize(a.contractions); ++m)
            for (int n = 0; n < std::ssize(b.contractions); ++n) {
                const auto &left = a.contractions[m], &right = b.contractions[n];
                const double factor =
                    overlap * (left[i] * right[j] + (&a == &b && i != j ? left[j] * right[i] : 0));
                const int row = m * a.harmonics.size() * b.size() + n * b.harmonics.size();
                if (factor) made.contractions.push_back({row, factor});
                largest = std::max(largest, std::abs(factor));
            }
        if (!largest) return;
        for (int m = 0; m < std::ssize(a.harmonics); ++m)
            for (int n = 0; n < std::ssize(b.harmonics); ++n)
                add_expansion(made, m * b.size() + n, largest, powers[2],
                              product(a.harmonics[m], b.harmonics[n], powers, by_axis));
        if (made.norm * largest_norm > negligible) primitives.push_back(std::move(made));
    }

    // Over all Hermite Gaussians.
    static std::vector<double> product(const std::vector<double>& left,
                                       const std::vector<double>& right, const AllPowers& powers,
                                       const std::vector<Coefficients>& by_axis) {
        std::vector<double> sums(powers[2].size());
        for (size_t m = 0; m < left.size(); ++m)
            for (size_t n = 0; n < right.size() && left[m]; ++n) {
                const Powers &a = powers[0][m], &b = powers[1][n];
                const double *x = by_axis[0].of(a[0], b[0]), *y = by_axis[1].of(a[1], b[1]),
                             *z = by_axis[2].of(a[2], b[2]), factor = left[m] * right[n];
                for (int t = 0; t <= a[0] + b[0] && factor; ++t)
                    for (int u = 0; u <= a[1] + b[1]; ++u)
                        for (int v = 0; v <= a[2] + b[2]; ++v)
                            sums[number_of({t, u, v})] += factor * x[t] * y[u] * z[v];
            }
        return sums;
    }

    // A Hermite Gaussian of degree n repels itself by at most (2n − 1)!! pⁿ times as much as that
    // of degree 0.
    static void add_expansion(Primitive& made, int row, double scale,
                              const std::vector<Powers>& powers, const std::vector<double>& sums) {
        const double p = made.exponent;
        const int first = made.terms.size();
        double of_one = scale * std::sqrt(coulomb_factor / (p * p * std::sqrt(2 * p))), norm = 0;
        for (int k = 0, n = 0; k < std::ssize(powers); ++k) {
            if (k == count_up_to(n)) of_one *= std::sqrt((2 * ++n - 1) * p);
            if (sums[k]) made.terms.push_back({k, sums[k]}), norm += std::abs(sums[k]) * of_one;
        }
        if (norm) made.expansions.push_back({row, first, int(made.terms.size())});
        made.norm = std::max(made.norm, norm);
    }
};

}  // namespace diagccmc::atomic
