// A panel's vectors for amplitudes that are too many to lay out again. They are read where they
// lie.
#pragma once

#include "panel.hpp"

namespace diagccmc::hybrid {

class Slices {
public:
    struct Place {
        int64_t offset = 0;
        int sign = 0;
    };

    Slices(const Lines& lines, Tensor tensor, Shape shape, Shape of_inner)
        : shape(shape), inner(lines, of_inner), tensor(tensor) {
        for (int kind : {holes, particles})
            merges_[kind] = lines.tables[kind]->merge(of_inner[kind], shape[kind]);
    }

    // Notes where each element of a vector lies, and has the cache fetch it. Those that a repeated
    // line excludes are left alone.
    void locate(const String& h, const String& p, Place* places) const {
        const Merge merge = merges_[particles];
        const Entry* twins = inner.strings[particles]->twins.data();
        for (const auto& [hs, ps] : inner.blocks[minus(p.charge, h.charge)]) {
            const Charge charge = plus(inner.strings[holes]->charge_of[hs.first], h.charge);
            const Row* rows =
                tensor.layout->rows.data() + tensor.layout->holes.ranges[charge].first;
            for (int64_t i = hs.first; i < hs.end(); ++i, places += ps.size) {
                const Entry merged = merges_[holes](i, h.id);
                if (!merged.bits || !rows[merged.position()].sign) continue;
                const Row row = rows[merged.position()];
                const Entry open = p.frames[row.is_twin];
                const int sign =
                    merges_[holes].sign * merge.sign * row.sign * merged.sign() * open.sign();
                for (int64_t j = 0; j < ps.size; ++j) {
                    const Entry own =
                        row.is_twin ? twins[ps.first + j] : Entry::of(ps.first + j, 1);
                    const Entry column = merge(own.position(), open.position());
                    places[j] = {row.offset + column.position(), sign * own.sign() * column.sign()};
                    __builtin_prefetch(tensor.values + places[j].offset);
                }
            }
        }
    }

    Shape shape;
    Internal inner;
    Tensor tensor;
    float* derivative = nullptr;  // laid out as the tensor, if it is wanted

private:
    ByKind<Merge> merges_;
};

}  // namespace diagccmc::hybrid
