// A panel's vectors for amplitudes that are too many to lay out again. They are read where they
// lie.
#pragma once

#include "../dense/tables.hpp"
#include "panel.hpp"

namespace diagccmc::hybrid {

class Slices {
public:
    Slices(const Lines& lines, Tensor tensor, Shape shape, Shape of_inner)
        : shape(shape), inner(lines, of_inner), tensor(tensor) {
        for (int kind : {holes, particles})
            merges_[kind] = lines.tables[kind]->merge(of_inner[kind], shape[kind]);
    }

    void scatter(const String& h, const String& p, const float* vector) const {
        each_run(h, p, [&](const Run& run) {
            each_in(run, [&](int k, int64_t offset, int sign) {
                derivative[offset] += sign * vector[k];
            });
        });
    }

    // `vector` must hold zeros.
    void gather(const String& h, const String& p, float* vector) const {
        const Merge merge = merges_[particles];
        // Single lines keep their order when their spins are flipped.
        const bool is_in_order = inner.shape[particles] == 1 && merge.u_stride == 1;
        each_run(h, p, [&](const Run& run) {
            if (!is_in_order)
                return each_in(run, [&](int k, int64_t offset, int sign) {
                    vector[k] = sign * tensor.values[offset];
                });
            const int64_t first = run.row.is_twin
                                      ? inner.strings[particles]->twins[run.inner.first].position()
                                      : run.inner.first;
            gather_line(tensor.values + run.row.offset, run.row.sign,
                        merge.entries + run.open * merge.w_stride + first, run.inner.size,
                        vector + run.start);
        });
    }

    Shape shape;
    Internal inner;
    Tensor tensor;
    float* derivative = nullptr;  // laid out as the tensor, if it is wanted

private:
    // The elements of a vector, from `start` on, that lie in one row of the tensor.
    struct Run {
        int start;
        Row row;
        Id open;      // the open particles, flipped if the row is
        Range inner;  // the inner particles, not flipped
    };

    template <class Visit>
    void each_run(const String& h, const String& p, Visit&& visit) const {
        const int sign = merges_[holes].sign * merges_[particles].sign;
        int k = 0;
        for (const auto& [hs, ps] : inner.blocks[minus(p.charge, h.charge)]) {
            const Charge charge = plus(inner.strings[holes]->charge_of[hs.first], h.charge);
            const Row* rows =
                tensor.layout->rows.data() + tensor.layout->holes.ranges[charge].first;
            for (int64_t i = hs.first; i < hs.end(); ++i, k += ps.size) {
                const Entry merged = merges_[holes](i, h.id);
                if (!merged.bits || !rows[merged.position()].sign) continue;
                Row row = rows[merged.position()];
                const Entry open = p.frames[row.is_twin];
                row.sign *= sign * merged.sign() * open.sign();
                visit(Run{k, row, open.position(), ps});
            }
        }
    }

    // Calls visit(k, offset, sign) for element k of the vector.
    template <class Visit>
    void each_in(const Run& run, Visit&& visit) const {
        const Merge merge = merges_[particles];
        const Entry* twins = inner.strings[particles]->twins.data();
        for (int64_t j = 0; j < run.inner.size; ++j) {
            const Entry joined =
                run.row.is_twin ? twins[run.inner.first + j] : Entry::of(run.inner.first + j, 1);
            const Entry column = merge(joined.position(), run.open);
            visit(run.start + j, run.row.offset + column.position(),
                  run.row.sign * joined.sign() * column.sign());
        }
    }

    ByKind<Merge> merges_;
};

}  // namespace diagccmc::hybrid
