// All the diagrams of one excitor, summed from the dense lower ranks.
//
// A term is a vertex and one or two amplitudes, which share the excitor's lines in every way.
#pragma once

#include <cstring>

#include "../common/random.hpp"
#include "scene.hpp"

namespace diagccmc::hybrid {

class Sum {
public:
    explicit Sum(Factors& factors) : factors_(factors), rank_(factors.lines.rank) {}

    // weight × vertex[outer][inner] × first[outer] × last[inner]; without `first`, no outer lines.
    // A costly term is evaluated only with this probability, and then counts for more.
    void add(const Panel& vertex, const Factor* first, Factor last, double weight,
             double probability) {
        Term& term = add_term(vertex.shape, first, last, weight, probability);
        term.vertex = &vertex, term.vertex_number = factors_.number({&vertex});
    }
    // Such a term has no derivatives.
    void add(const Vvvv& vertex, const Factor* first, Factor last, double weight,
             double probability) {
        add_term({0, 2}, first, last, weight, probability).vvvv = &vertex;
    }

    double operator()(Scene& scene, Random& random) const {
        Lanes total{};
        const double luck =
            random.uniform();  // one for all, since costly terms share their factors
        for (const Term& term : terms_) {
            if (luck >= term.probability) continue;
            Lanes sum{};
            if (term.vvvv)
                sum[0] = by_factors(term, scene);
            else if (term.first < 0)
                add_dots(term, scene, sum);
            else
                add_bilinears(term, scene, sum);
            total += term.weight * sum;
        }
        return total_of(total);
    }

    // Adds weight × the sum's derivative by one factor, as that factor is laid out.
    void differentiate(Scene& scene, float weight, double luck, int number) const {
        const auto by = [&](int factor, const float* vector) {
            return factor == number ? scene.derivative(number, vector) : nullptr;
        };
        const auto add = [](float* __restrict to, float factor, const float* from, int size) {
            for (int k = 0; to && k < size; ++k) to[k] += factor * from[k];
        };
        for (const Term& term : terms_) {
            if (luck >= term.probability || !term.has(number)) continue;
            if (term.first < 0)
                each_dot(term, scene,
                         [&](const float* vertex, const float* last, int size, float sign) {
                             add(by(term.vertex_number, vertex), weight * term.weight * sign, last,
                                 size);
                             add(by(term.last, last), weight * term.weight * sign, vertex, size);
                         });
            else
                each_bilinear(term, scene,
                              [&](const float* matrix, int height, int width, const float* first,
                                  const float* last, float sign) {
                                  const int size = width * lanes;
                                  const float factor = weight * term.weight * sign;
                                  if (float* to = by(term.vertex_number, matrix))
                                      for (int i = 0; i < height; ++i)
                                          add(to + i * size, factor * first[i], last, size);
                                  if (float* to = by(term.last, last))
                                      for (int i = 0; i < height; ++i)
                                          add(to, factor * first[i], matrix + i * size, size);
                                  if (float* to = by(term.first, first))
                                      for (int i = 0; i < height; ++i) {
                                          Lanes sums{};
                                          add_dot(matrix + i * size, last, size, factor, sums);
                                          to[i] += total_of(sums);
                                      }
                              });
        }
    }

    bool has(int number) const {
        return std::ranges::any_of(terms_, [&](const Term& term) { return term.has(number); });
    }

private:
    typedef float Lanes __attribute__((vector_size(lanes * sizeof(float)), aligned(4), may_alias));

    // One way to share the lines of one kind.
    struct Share {
        unsigned vertex, first, last;
        float sign;
    };
    struct Term {
        int first, last;
        float weight;
        double probability;
        ByKind<std::vector<Share>> shares{};
        const Panel* vertex = nullptr;  // or else `vvvv`
        const Vvvv* vvvv = nullptr;
        int vertex_number = -1;

        bool has(int number) const {
            return number == vertex_number || number == first || number == last;
        }
    };

    Term& add_term(Shape of_vertex, const Factor* first, Factor last, double weight,
                   double probability) {
        Term term{first ? factors_.number(*first) : -1, factors_.number(last),
                  float(weight / probability), probability};
        const unsigned all = factors_.lines.all();
        for (int kind : {holes, particles})
            for (unsigned x : subsets_of(all, of_vertex[kind]))
                for (unsigned n : subsets_of(all ^ x, first ? first->shape()[kind] : 0)) {
                    const unsigned rest = all ^ x ^ n;
                    int sign = sign_of_merge(x, n) * sign_of_merge(x | n, rest);
                    // Equal amplitudes meet each diagram in both orders.
                    if (term.first == term.last && kind == holes) sign *= 2 * (n < rest);
                    if (sign) term.shares[kind].push_back({x, n, rest, float(sign)});
                }
        return terms_.emplace_back(std::move(term));
    }

    static const Lanes* as_lanes(const float* values) {
        return reinterpret_cast<const Lanes*>(values);
    }

    static void add_dot(const float* a, const float* b, int size, float sign, Lanes& total) {
        Lanes sum{};
        for (int k = 0; k < size; k += lanes) sum += *as_lanes(a + k) * *as_lanes(b + k);
        total += sign * sum;
    }
    static double total_of(const Lanes& sums) {
        double total = 0;
        for (int k = 0; k < lanes; ++k) total += sums[k];
        return total;
    }

    // Calls visit(vertex, last, size, sign) for each way to share the excitor's lines.
    void each_dot(const Term& term, Scene& scene, auto&& visit) const {
        const auto vertices = scene.vectors(term.vertex_number), lasts = scene.vectors(term.last);
        const Internal& inner = term.vertex->inner;
        for (const Share& h : term.shares[holes]) {
            const Charge of_holes = scene.subsets(holes, h.vertex).charge;
            for (const Share& p : term.shares[particles]) {
                const Signed vertex = vertices[h.vertex << rank_ | p.vertex];
                if (!vertex.values) continue;
                const Signed last = lasts[h.last << rank_ | p.last];
                visit(vertex.values, last.values,
                      inner.size[minus(of_holes, scene.subsets(particles, p.vertex).charge)],
                      h.sign * p.sign * vertex.sign * last.sign);
            }
        }
    }

    // The same with visit(matrix, height, width in registers, first, last, sign).
    void each_bilinear(const Term& term, Scene& scene, auto&& visit) const {
        const auto vertices = scene.vectors(term.vertex_number);
        const auto firsts = scene.vectors(term.first), lasts = scene.vectors(term.last);
        const Panel& panel = *term.vertex;
        for (const Share& h : term.shares[holes]) {
            const Charge h_first = scene.subsets(holes, h.first).charge;
            const Charge h_last = scene.subsets(holes, h.last).charge;
            for (const Share& p : term.shares[particles]) {
                const Signed first = firsts[h.first << rank_ | p.first];
                const Signed last = lasts[h.last << rank_ | p.last];
                if (!first.values || !last.values) continue;
                const Charge of_outer = minus(scene.subsets(particles, p.first).charge, h_first);
                const Charge of_inner = minus(scene.subsets(particles, p.last).charge, h_last);
                visit(vertices[h.vertex << rank_ | p.vertex].values +
                          panel.start(plus(of_outer, of_inner), of_outer),
                      panel.outer.size[of_outer], (panel.inner.size[of_inner] + lanes - 1) / lanes,
                      first.values, last.values, h.sign * p.sign * first.sign * last.sign);
            }
        }
    }

    void add_dots(const Term& term, Scene& scene, Lanes& total) const {
        const bool is_scalar = term.vertex->inner.is_empty();
        each_dot(term, scene, [&](const float* vertex, const float* last, int size, float sign) {
            if (is_scalar)
                total[0] += sign * *vertex * *last;
            else
                add_dot(vertex, last, size, sign, total);
        });
    }

    void add_bilinears(const Term& term, Scene& scene, Lanes& total) const {
        each_bilinear(term, scene,
                      [&](const float* matrix, int height, int width, const float* first,
                          const float* last, float sign) {
                          for (int done = 0; done < width; done += 4)
                              unrolled<4>([&](auto k) {
                                  if (std::min(width - done, 4) == k + 1)
                                      add_bilinear<k + 1>(as_lanes(matrix) + done, height, width,
                                                          first, as_lanes(last) + done, sign,
                                                          total);
                              });
                      });
    }

    float by_factors(const Term& term, Scene& scene) const {
        const auto of = [&](int number, unsigned hs, unsigned ps) {
            return Vvvv::Amplitudes{
                scene.vectors(number)[hs << rank_ | ps],
                minus(scene.subsets(holes, hs).charge, scene.subsets(particles, ps).charge)};
        };
        float total = 0;
        scene.halves.clear();
        for (const Share& h : term.shares[holes])
            for (const Share& p : term.shares[particles]) {
                const auto first = of(term.first, h.first, p.first);
                const auto last = of(term.last, h.last, p.last);
                if (!first.values || !last.values) continue;
                const Line* ab = factors_.lines.strings[particles][2]->lines(
                    scene.subsets(particles, p.vertex).id);
                total += h.sign * p.sign * first.sign * last.sign *
                         (term.vvvv->between(ab[1], ab[0], first, last, scene.halves) -
                          term.vvvv->between(ab[0], ab[1], first, last, scene.halves));
            }
        return total;
    }

    // For n registers' worth of the columns.
    template <int n>
    static void add_bilinear(const Lanes* matrix, int height, int width, const float* first,
                             const Lanes* last, float sign, Lanes& total) {
        Lanes sums[n]{};
        for (int row = 0; row < height; ++row, matrix += width)
            for (int k = 0; k < n; ++k) sums[k] += first[row] * matrix[k];
        sums[0] *= last[0];
        for (int k = 1; k < n; ++k) sums[0] += sums[k] * last[k];
        total += sign * sums[0];
    }

    Factors& factors_;
    int rank_;
    std::vector<Term> terms_;
};

}  // namespace diagccmc::hybrid
