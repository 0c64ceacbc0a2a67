// The integrals (ac|bd) over virtual orbitals with one a and every c <= a, from either store.
#pragma once

#include "integrals.hpp"
#include "workspace.hpp"

namespace diagccmc::dense {

// The virtual orbitals of one set, with their irreps and the numbers of their pairs.
struct Virtuals {
    std::vector<int> irreps;
    std::vector<int64_t> pairs;  // [a][c]
    std::array<std::vector<int>, 8> of_irrep;

    Virtuals(std::vector<int> irreps, std::vector<int64_t> pairs)
        : irreps(std::move(irreps)), pairs(std::move(pairs)) {
        for (int a = 0; a < count(); ++a) of_irrep[this->irreps[a]].push_back(a);
    }
    int count() const { return irreps.size(); }
    const int64_t* pairs_with(int a) const { return pairs.data() + int64_t(a) * count(); }

    // By irrep, the numbers that span the pairs c <= a of these orbitals a.
    std::array<Range, 8> spanned(Range orbitals) const {
        std::array<Range, 8> found;
        for (int a = orbitals.first; a < orbitals.end(); ++a)
            for (int c = 0; c <= a; ++c) {
                Range& range = found[irreps[a] ^ irreps[c]];
                if (!range.size) range.first = pairs_with(a)[c];
                range.size = pairs_with(a)[c] + 1 - range.first;
            }
        return found;
    }
};

// Each band's operator() takes c, and the number of the pair (b, d).
class PackedBand {
public:
    PackedBand(const double* values, Triangles triangles)
        : values_(values), triangles_(triangles) {}

    void move_to(const Virtuals& left, const Virtuals&, int a) { with_a_ = left.pairs_with(a); }
    double operator()(int c, int64_t bd) const { return values_[triangles_.at(with_a_[c], bd)]; }

private:
    const double* values_;
    Triangles triangles_;
    const int64_t* with_a_ = nullptr;
};

// (P|R) = Σ B[P][Q] B[R][Q]. Each irrep has a matrix B of its own.
class FittedBand {
public:
    struct Factors {
        const double* values;
        int64_t first_pair, width;

        const double* of(int64_t pair) const { return values + (pair - first_pair) * width; }
    };

    explicit FittedBand(std::array<Factors, 8> factors) : factors_(factors) {}

    // Within one set, b and d do not pass a either.
    void move_to(const Virtuals& left, const Virtuals& right, int a) {
        const auto bras = left.spanned({a, 1});
        const auto kets = right.spanned({0, &left == &right ? a + 1 : right.count()});
        std::array<int64_t, 9> corners{};
        for (int h = 0; h < 8; ++h) corners[h + 1] = corners[h] + bras[h].size * kets[h].size;
        if (std::ssize(values_) < corners[8]) values_ = {}, values_.resize(corners[8]);
        for (int h = 0; h < 8; ++h) {
            const Factors& own = factors_[h];
            if (!own.width)
                std::fill(values_.data() + corners[h], values_.data() + corners[h + 1], 0.0);
            else if (corners[h + 1] > corners[h])
                multiply<double>(bras[h].size, kets[h].size, own.width, 1, own.of(bras[h].first),
                                 own.of(kets[h].first), true, 0, &values_[corners[h]]);
        }
        rows_.resize(a + 1);
        for (int c = 0; c <= a; ++c) {
            const int h = left.irreps[a] ^ left.irreps[c];
            const int64_t row = left.pairs_with(a)[c] - bras[h].first;
            rows_[c] = corners[h] + row * kets[h].size - kets[h].first;
        }
    }

    double operator()(int c, int64_t bd) const { return values_[rows_[c] + bd]; }

private:
    std::array<Factors, 8> factors_;
    std::vector<double> values_;
    std::vector<int64_t> rows_;  // by c
};

}  // namespace diagccmc::dense
