// Draws where the factored vertex takes two particles, with no table of its elements.
//
// Candidates are drawn by the Cauchy-Schwarz bound, and one of them by its true size. The weight
// makes up for the rest, so there is no bias for any number of candidates.
#pragma once

#include "../common/random.hpp"
#include "vvvv.hpp"

namespace diagccmc::hybrid {

class VvvvMoves {
public:
    VvvvMoves(const Vvvv& vvvv, bool transposed, const std::vector<double>& guesses, int threads)
        : vvvv_(vvvv),
          transposed_(transposed),
          n_(vvvv.singles.count()),
          norms_(n_ * n_),
          sums_(n_ * (n_ + 1)),
          sizes_(n_ * n_) {
        for (Line a = 0; a < n_; ++a)
            for (int id = 0; id < n_; ++id) {
                const Line e = *vvvv.singles.lines(id);
                norms_[a * n_ + e] = a == e ? 0 : transposed ? vvvv.norm(e, a) : vvvv.norm(a, e);
                sums(a)[id + 1] = sums(a)[id] + norms_[a * n_ + e] * guesses[e];
            }
        parallel(threads, n_, [&](int a) {
            Random random(0, a);
            for (Line b = a + 1; b < n_; ++b) {
                double size = 0;
                for (int k = 0; k < trials; ++k) size += std::abs(candidate(a, b, random).weight);
                sizes_[a * n_ + b] = size / trials + least_share * sums(a)[n_] * sums(b)[n_];
            }
        });
    }

    // With no exchange.
    float element(Line a, Line b, Line e, Line f) const {
        return transposed_ ? vvvv_.element(e, f, a, b) : vvvv_.element(a, b, e, f);
    }

    // For a < b, roughly: Σ |element| guess[e] guess[f], where neither e nor f is a or b.
    double size(Line a, Line b) const { return sizes_[a * n_ + b]; }

    struct Move {
        Line e, f;
        double weight;
    };
    // The mean weight of each e and f is their share of that sum, with its sign, over `size`.
    Move draw(Line a, Line b, Random& random) const {
        Move chosen{};
        double total = 0;
        for (int k = 0; k < candidates; ++k) {
            const Move each = candidate(a, b, random);
            total += std::abs(each.weight);
            if (random.uniform() * total < std::abs(each.weight)) chosen = each;
        }
        chosen.weight = std::copysign(total / (candidates * size(a, b)), chosen.weight);
        return chosen;
    }

private:
    static constexpr int candidates = 6, trials = 32;
    // Of the bound. The trials may miss all the elements that are not 0.
    static constexpr double least_share = 1e-3;

    double* sums(Line a) { return &sums_[a * (n_ + 1)]; }
    const double* sums(Line a) const { return &sums_[a * (n_ + 1)]; }

    // One of these strings, and the sum of their bounds.
    std::pair<Line, double> pick(Line a, Range range, Random& random) const {
        const double *first = sums(a) + range.first, total = first[range.size] - *first;
        if (total <= 0) return {a, 0};
        const double* at =
            std::upper_bound(first + 1, first + range.size, *first + total * random.uniform());
        return {*vvvv_.singles.lines(at - 1 - sums(a)), total};
    }

    Move candidate(Line a, Line b, Random& random) const {
        const auto charge = [&](Line line) { return vvvv_.lines.charge(particles, line); };
        const auto [e, of_e] = pick(a, {0, n_}, random);
        const Range fs = vvvv_.singles.ranges[minus(plus(charge(a), charge(b)), charge(e))];
        const auto [f, of_f] = pick(b, fs, random);
        const double bound = double(norms_[a * n_ + e]) * norms_[b * n_ + f];
        if (!bound || e == b || f == a || e == f) return {};
        return {e, f, element(a, b, e, f) / bound * of_e * of_f};
    }

    const Vvvv& vvvv_;
    bool transposed_;
    int n_;
    std::vector<float> norms_;
    std::vector<double> sums_, sizes_;  // the first are running sums, in the order of the strings
};

}  // namespace diagccmc::hybrid
