// The repulsion of two Hermite Gaussians, with one case in each lane. The names are those of
// Helgaker, Jørgensen and Olsen, Molecular Electronic-Structure Theory, sections 9.8 and 9.9.
#pragma once

#include <cmath>
#include <numbers>

#include "../dense/lanes.hpp"

namespace diagccmc::atomic {

using namespace dense;
using L = Lanes<double>;
using Values = L::Values;
using Powers = std::array<int, 3>;

// Powers of x, y and z are numbered by their degree, and then as xx, xy, xz, yy, yz, zz.
constexpr int count_up_to(int degree) { return (degree + 1) * (degree + 2) * (degree + 3) / 6; }

inline int number_of(Powers powers) {
    const auto [t, u, v] = powers;
    return count_up_to(t + u + v - 1) + (u + v) * (u + v + 1) / 2 + v;
}

inline std::vector<Powers> powers_of(int lowest, int highest) {
    std::vector<Powers> all;
    for (int degree = lowest; degree <= highest; ++degree)
        for (int t = degree; t >= 0; --t)
            for (int u = degree - t; u >= 0; --u) all.push_back({t, u, degree - t - u});
    return all;
}

Values each_lane(auto&& value) {
    Values values{};
    unrolled<L::count>([&](auto lane) { values[int(lane)] = value(int(lane)); });
    return values;
}

inline Values square_root(Values x) {
    return each_lane([&](int lane) { return std::sqrt(x[lane]); });
}

// F_n(x) = ∫₀¹ t²ⁿ exp(−x t²) dt.
class Boys {
public:
    explicit Boys(int highest) : stride_(highest + terms + 1) {
        for (int point = 0; point <= per_unit * asymptotic_from(highest); ++point) {
            const double x = double(point) / per_unit, decay = std::exp(-x);
            table_.resize(table_.size() + stride_, decay);
            double* row = &table_[point * stride_];
            int n = stride_ - 2;
            row[n] = 0;
            for (double k = 2 * n + 1, term = decay / k; term > 1e-18 * row[n]; k += 2)
                row[n] += std::exchange(term, term * 2 * x / (k + 2));
            while (n--) row[n] = (2 * x * row[n + 1] + decay) / (2 * n + 1);
        }
    }

    // F_0 to F_n.
    void fill(int n, Values x, Values* out) const {
        const Values limit = Values{} + asymptotic_from(n);
        const auto is_near = x < limit;
        const Values near = is_near ? x : Values{}, inverse = 0.5 / (is_near ? limit : x);
        const double* rows[L::count];
        const Values step = each_lane([&](int lane) {
            const int point = near[lane] * per_unit + 0.5;
            return rows[lane] = &table_[point * stride_], double(point) / per_unit - near[lane];
        });
        Values series{}, decay{}, far = square_root(std::numbers::pi / 2 * inverse);
        unrolled<terms>([&](auto done) {
            constexpr int k = terms - 1 - done;
            const Values factor = step * (1.0 / (k + 1));
            series = series * factor + each_lane([&](int lane) { return rows[lane][n + k]; });
            decay = decay * factor + 1;
        });
        for (int k = 0; k < n; ++k) far *= (2 * k + 1) * inverse;
        decay *= each_lane([&](int lane) { return rows[lane][stride_ - 1]; });
        out[n] = is_near ? series : far, decay = is_near ? decay : Values{};
        while (n--) out[n] = (2 * x * out[n + 1] + decay) * (1.0 / (2 * n + 1));
    }

private:
    // The first Taylor term that is left out, (1/16)⁹ / 9!, is below the rounding.
    static constexpr int per_unit = 8, terms = 9;
    // From here on, so is the share of t > 1 in the integral to infinity.
    static int asymptotic_from(int n) { return 36 + 3 * n; }

    int stride_;
    std::vector<double> table_;  // by point: the F_n, and then exp(−x)
};

// R_tuv: the derivatives of F_0(α |r|²) by the components of r.
class Hermite {
public:
    explicit Hermite(int highest) : boys_(2 * highest), count_(count_up_to(highest)) {
        for (Powers powers : powers_of(1, 2 * highest)) {
            const int axis = powers[0] ? 0 : powers[1] ? 1 : 2, times = --powers[axis];
            const int parent = number_of(powers);
            powers[axis] -= times > 0;
            steps_.push_back({axis, parent, number_of(powers), double(times)});
        }
        const std::vector<Powers> all = powers_of(0, highest);
        for (const auto& [t, u, v] : all)
            for (const Powers& more : all)
                sums_.push_back(number_of({t + more[0], u + more[1], v + more[2]}));
    }

    // Up to this degree, and times a factor. `out` has room for `degree` + 1 more.
    void fill(int degree, Values alpha, const Values (&r)[3], Values factor, Values* out) const {
        Values* boys = out + count_up_to(degree);
        boys_.fill(degree, alpha * (r[0] * r[0] + r[1] * r[1] + r[2] * r[2]), boys);
        for (int n = 0; n <= degree; ++n, factor *= -2 * alpha) boys[n] *= factor;
        for (int n = degree; n >= 0; --n) {
            for (int k = count_up_to(degree - n) - 1; k > 0; --k) {
                const auto& [axis, parent, grandparent, times] = steps_[k - 1];
                out[k] = r[axis] * out[parent] + times * out[grandparent];
            }
            out[0] = boys[n];
        }
    }

    // The numbers of the products of these powers with all others.
    const int* sums_with(int number) const { return &sums_[number * count_]; }

private:
    struct Step {
        int axis, parent, grandparent;
        double times;
    };

    Boys boys_;
    int count_;
    std::vector<Step> steps_;
    std::vector<int> sums_;
};

}  // namespace diagccmc::atomic
