// The integrals from either store: any block of them, and the bands of those with four particles.
#pragma once

#include "../dense/integrals.hpp"
#include "einsum.hpp"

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

// The bras or the kets of a block: their numbers, and their offsets in it.
struct Listed {
    std::vector<int64_t> pairs, offsets;

    int64_t size() const { return pairs.size(); }
};

// A store's band has (ac|bd) for one a and every c <= a. Its operator() takes c, and the number of
// the pair (b, d).
struct PackedStore {
    const double* values;
    Triangles triangles;

    template <class Real>
    void take(const Listed& bras, const Listed& kets, Real* out, int threads) const {
        triangles.each(bras.pairs, kets.pairs, threads, [&](size_t i, size_t j, int64_t at) {
            out[bras.offsets[i] + kets.offsets[j]] = at < 0 ? 0 : values[at];
        });
    }

    template <class Real>
    struct Band {
        const PackedStore& store;
        const int64_t* with_a = nullptr;

        void move_to(const Virtuals& left, const Virtuals&, int a, int) {
            with_a = left.pairs_with(a);
        }
        double operator()(int c, int64_t bd) const {
            return store.values[store.triangles.at(with_a[c], bd)];
        }
    };
};

// (P|R) = Σ B[P][Q] B[R][Q]. Each irrep has a matrix B of its own.
struct FittedStore {
    struct Factors {
        const double* values;
        Range pairs;
        int64_t width;

        const double* of(int64_t pair) const { return values + (pair - pairs.first) * width; }

        Listed own(const Listed& all) const {
            Listed found;
            for (int64_t k = 0; k < all.size(); ++k)
                if (const int64_t row = all.pairs[k] - pairs.first; row >= 0 && row < pairs.size)
                    found.pairs.push_back(row), found.offsets.push_back(all.offsets[k]);
            return found;
        }
    };
    std::array<Factors, 8> by_irrep;

    template <class Real>
    void take(const Listed& bras, const Listed& kets, Real* out, int threads) const {
        std::array<Listed, 8> rows, columns;
        std::vector<Product<Real, double>> products;
        int64_t allowed = 0;
        for (int h = 0; h < 8; ++h) {
            const Factors& own = by_irrep[h];
            const auto axis = [&](const Listed& some) {
                return Axis{some.size(), {own.width, 1}, {some.pairs.data(), some.offsets.data()}};
            };
            rows[h] = own.own(bras), columns[h] = own.own(kets);
            products.push_back({{axis(rows[h])},
                                {axis(columns[h])},
                                {{own.width, {1, 1}}},
                                own.values,
                                own.values,
                                out,
                                1,
                                false});
            allowed += rows[h].size() * columns[h].size();
        }
        if (allowed < bras.size() * kets.size())
            parallel(size_t(allowed) > least_shared ? threads : 1, bras.size(), [&](int i) {
                for (int64_t ket : kets.offsets) out[bras.offsets[i] + ket] = 0;
            });
        multiply(products, threads);
    }

    // By irrep, as [bd][c].
    template <class Real>
    struct Band {
        const FittedStore& store;
        RawTable<Real> values{};
        std::array<RawTable<Real>, 8> rounded{};  // the factors, which every band reads anew
        std::vector<std::pair<int64_t, int64_t>> columns{};  // by c: an offset, and a stride

        // Within one set, b and d do not pass a either.
        void move_to(const Virtuals& left, const Virtuals& right, int a, int threads) {
            const auto bras = left.spanned({a, 1});
            const auto kets = right.spanned({0, &left == &right ? a + 1 : right.count()});
            std::array<int64_t, 9> corners{};
            for (int h = 0; h < 8; ++h) corners[h + 1] = corners[h] + bras[h].size * kets[h].size;
            if (std::ssize(values) < corners[8]) values = {}, values.resize(corners[8]);
            std::vector<Product<Real>> products;
            for (int h = 0; h < 8; ++h)
                if (const Factors& own = store.by_irrep[h]; corners[h + 1] > corners[h])
                    products.push_back({{{kets[h].size, {own.width, bras[h].size}}},
                                        {{bras[h].size, {own.width, 1}}},
                                        {{own.width, {1, 1}}},
                                        factors(h, kets[h].first, threads),
                                        factors(h, bras[h].first, threads),
                                        &values[corners[h]],
                                        1,
                                        false});
            multiply(products, threads);
            columns.resize(a + 1);
            for (int c = 0; c <= a; ++c) {
                const int h = left.irreps[a] ^ left.irreps[c];
                const int64_t column = left.pairs_with(a)[c] - bras[h].first;
                columns[c] = {corners[h] + column - kets[h].first * bras[h].size, bras[h].size};
            }
        }

        const Real* factors(int irrep, int64_t pair, int threads) {
            const Factors& own = store.by_irrep[irrep];
            if constexpr (std::is_same_v<Real, double>) {
                return own.of(pair);
            } else {
                RawTable<Real>& copy = rounded[irrep];
                if (copy.empty()) {
                    copy.resize(own.pairs.size * own.width);
                    in_shares(threads, copy.size(), [&](size_t k) { copy[k] = own.values[k]; });
                }
                return copy.data() + (own.of(pair) - own.values);
            }
        }

        Real operator()(int c, int64_t bd) const {
            return values[columns[c].first + bd * columns[c].second];
        }
    };
};

}  // namespace diagccmc::dense
