// The integrals (λσ|μν) of one pair of shells μν with many pairs λσ.
#pragma once

#include "shells.hpp"

namespace diagccmc::atomic {

// Pairs of shells, whose rows follow each other. Their primitives are also listed by degree, so
// that a register holds several.
class ShellPairs {
public:
    struct Batch {
        Values exponent, centre[3];
        double norm;
        int size;
        std::array<int, L::count> pairs;
        std::array<const Primitive*, L::count> primitives;
    };

    ShellPairs(const std::vector<Shell>& shells, std::span<const int64_t> firsts,
               std::span<const int64_t> seconds, int threads)
        : pairs(firsts.size()) {
        parallel(threads, pairs.size(),
                 [&](int k) { pairs[k] = {shells.at(firsts[k]), shells.at(seconds[k])}; });
        for (int k = 0; k < std::ssize(pairs); ++k) {
            rows.push_back(rows.back() + pairs[k].size);
            batches.resize(std::max<size_t>(batches.size(), pairs[k].degree + 1));
            for (const Primitive& each : pairs[k].primitives) add(each, k);
        }
    }
    ShellPairs(const ShellPairs&) = delete;

    int highest() const { return std::max<int>(batches.size() - 1, 0); }

    std::vector<ShellPair> pairs;
    std::vector<int64_t> rows{0};             // the first of each pair, and then their number
    std::vector<std::vector<Batch>> batches;  // by degree
    size_t bytes = 0;

private:
    void add(const Primitive& primitive, int pair) {
        std::vector<Batch>& list = batches[pairs[pair].degree];
        if (list.empty() || list.back().size == L::count)
            list.push_back({Values{} + 1, {}, 0, 0, {}, {}});
        Batch& batch = list.back();
        const int lane = batch.size++;
        batch.exponent[lane] = primitive.exponent, batch.pairs[lane] = pair;
        for (int axis = 0; axis < 3; ++axis) batch.centre[axis][lane] = primitive.centre[axis];
        batch.norm = std::max(batch.norm, primitive.norm), batch.primitives[lane] = &primitive;
        bytes += sizeof primitive + sizeof batch / L::count +
                 sizeof(Primitive::Term) *
                     (primitive.terms.capacity() + primitive.contractions.capacity() +
                      primitive.expansions.capacity());
    }
};

// The first `end` kets, each with this weight, or with half of it from `halved` on.
struct Kets {
    int halved, end;
    double weight;
};

// For one thread. A slab has a line over the bra's rows for each row of a ket.
class Slabs {
public:
    static int64_t registers_of(const ShellPair& bra) { return ceiling(bra.size, L::count); }

    void fill(const Hermite& hermite, const ShellPair& bra, const ShellPairs& all, Kets kets,
              Values* slab) {
        const int64_t n = registers_of(bra);
        std::fill_n(slab, all.rows[kets.end] * n, Values{});
        for (int degree = 0; degree < std::ssize(all.batches); ++degree)
            for (const ShellPairs::Batch& batch : all.batches[degree]) {
                if (batch.pairs[0] >= kets.end) break;
                if (!sum_bra(hermite, bra, batch, degree)) continue;
                turn_lanes(bra, degree, each_lane([&](int lane) {
                               return kets.weight / (batch.pairs[lane] < kets.halved ? 1 : 2);
                           }));
                for (int lane = 0; lane < batch.size && batch.pairs[lane] < kets.end; ++lane)
                    batch.primitives[lane]->expand(&turned_[lane * count_up_to(degree) * n].values,
                                                   n, slab + all.rows[batch.pairs[lane]] * n);
            }
    }

private:
    // As [row of the bra][Hermite Gaussian of the kets], unless all are negligible.
    bool sum_bra(const Hermite& hermite, const ShellPair& bra, const ShellPairs::Batch& kets,
                 int degree) {
        const int of_bra = count_up_to(bra.degree), of_ket = count_up_to(degree);
        const int total = bra.degree + degree;
        Values* derivatives = room(derivatives_, count_up_to(total) + total + 1);
        Values *matrix = room(matrix_, of_bra * of_ket), *sums = nullptr;
        for (const Primitive& each : bra.primitives) {
            if (each.norm * kets.norm < negligible) continue;
            if (!sums) {
                const int64_t size = registers_of(bra) * L::count * of_ket;
                std::fill_n(sums = room(sums_, size), size, Values{});
            }
            const Values sum = each.exponent + kets.exponent, both = each.exponent * kets.exponent;
            const Values inverse = 1 / (both * square_root(sum)), root = both * inverse;
            const auto [x, y, z] = each.centre;
            hermite.fill(total, both * root * root,
                         {x - kets.centre[0], y - kets.centre[1], z - kets.centre[2]},
                         coulomb_factor * inverse, derivatives);
            for (int i = 0; i < of_bra; ++i)
                for (int j = 0; j < of_ket; ++j)
                    matrix[i * of_ket + j] = derivatives[hermite.sums_with(i)[j]];
            each.expand(matrix, of_ket, sums);
        }
        return sums;
    }

    // To [ket][Hermite Gaussian][row of the bra]. A derivative by the ket's centre has a sign.
    void turn_lanes(const ShellPair& bra, int degree, Values weights) {
        const int64_t n = registers_of(bra), count = count_up_to(degree);
        room(turned_, L::count * count * n);
        for (int k = 0, own = 0; k < count; ++k) {
            if (k == count_up_to(own)) ++own, weights = -weights;
            for (int64_t j = 0; j < n; ++j) {
                Square<double> square;
                unrolled<L::count>([&](auto i) {
                    square[i].values = weights * sums_[(j * L::count + i) * count + k].values;
                });
                transpose(square);
                unrolled<L::count>([&](auto i) { turned_[(i * count + k) * n + j] = square[i]; });
            }
        }
    }

    static Values* room(std::vector<L>& buffer, size_t size) {
        if (buffer.size() < size) buffer.resize(size);
        return &buffer.data()->values;
    }

    std::vector<L> derivatives_, matrix_, sums_, turned_;
};

}  // namespace diagccmc::atomic
