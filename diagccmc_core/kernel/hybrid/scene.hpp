// The factors of the diagrams, and their vectors for one excitor.
#pragma once

#include "slices.hpp"
#include "vvvv.hpp"

namespace diagccmc::hybrid {

// A tensor in either form.
struct Factor {
    const Panel* panel = nullptr;
    const Slices* slices = nullptr;

    Shape shape() const { return panel ? panel->shape : slices->shape; }
    const Internal& inner() const { return panel ? panel->inner : slices->inner; }
    bool has_derivative() const {
        return panel ? panel->has_derivative() : slices->derivative != nullptr;
    }
    bool operator==(const Factor&) const = default;
};

// The factors of all sums. Each is looked up once for an excitor, however many terms it is in.
class Factors {
public:
    explicit Factors(const Lines& lines) : lines(lines) {}

    int number(Factor factor) {
        const size_t at = std::ranges::find(list, factor) - list.begin();
        if (at == list.size()) {
            list.push_back(factor);
            masks.push_back({subsets_of(lines.all(), factor.shape()[holes]),
                             subsets_of(lines.all(), factor.shape()[particles])});
        }
        return at;
    }

    const Lines& lines;
    std::vector<Factor> list;
    std::vector<ByKind<std::vector<unsigned>>> masks;
};

// One thread's view of the factors, for one excitor.
class Scene {
public:
    explicit Scene(const Factors& factors) : factors_(factors), views_(factors.list.size()) {}

    void take(const Excitor& excitor) {
        subsets.take(factors_.lines, excitor);
        for (View& view : views_) view.is_current = false;
    }

    // By hole mask << rank | particle mask. Null where no internal lines complete the charge.
    const Signed* vectors(int number) {
        View& view = views_[number];
        if (!std::exchange(view.is_current, true)) look_up(number, view);
        return view.vectors.data();
    }

    // Where the derivative by an element of one of those vectors is added.
    float* derivative(int number, const float* element) {
        if (const Panel* panel = factors_.list[number].panel) return panel->derivative(element);
        View& view = views_[number];
        view.derivatives.resize(view.gathered.size());
        return view.derivatives.data() + (element - view.gathered.data());
    }

    // Slices pass their derivatives on to the tensor, before the next excitor is taken.
    void deliver(int number) {
        const Slices* slices = factors_.list[number].slices;
        View& view = views_[number];
        if (!slices || !view.is_current) return;
        float* own = derivative(number, view.gathered.data());
        for (const auto& [offset, sign] : view.places)
            if (const float value = std::exchange(*own++, 0.f))
                slices->derivative[offset] += sign * value;
    }

    Subsets subsets;
    Vvvv::Halves halves;

private:
    struct View {
        std::vector<Signed> vectors;
        std::vector<float> gathered, derivatives;
        std::vector<Slices::Place> places;  // of the gathered elements
        bool is_current = false;
    };

    void look_up(int number, View& view) {
        const auto [panel, slices] = factors_.list[number];
        const auto& [hs, ps] = factors_.masks[number];
        const int rank = factors_.lines.rank;
        if (view.vectors.empty()) {
            int longest = 0;
            if (slices)
                for (Charge q : slices->inner.charges)
                    longest = std::max(longest, slices->inner.padded(q));
            view.vectors.resize(1 << 2 * rank),
                view.gathered.resize(longest * hs.size() * ps.size());
        }
        view.places.clear();
        for (unsigned h : hs)
            for (unsigned p : ps) {
                const String &of_h = subsets(holes, h), &of_p = subsets(particles, p);
                Signed& vector = view.vectors[h << rank | p];
                if (panel) {
                    __builtin_prefetch((vector = panel->at(of_h, of_p)).values);
                    continue;
                }
                const size_t first = view.places.size();
                const int size = slices->inner.padded(minus(of_p.charge, of_h.charge));
                vector = {size ? view.gathered.data() + first : nullptr, 1};
                view.places.resize(first + size);
                slices->locate(of_h, of_p, view.places.data() + first);
            }
        // Only now, so that the cache has fetched them side by side.
        for (float* next = view.gathered.data(); const auto& [offset, sign] : view.places)
            *next++ = sign * slices->tensor.values[offset];
    }

    const Factors& factors_;
    std::vector<View> views_;
};

}  // namespace diagccmc::hybrid
