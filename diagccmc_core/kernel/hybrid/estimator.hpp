// Independent samples of one term of the series  Σ L (-1/D) (-W/D)^k ω  over the top rank.
#pragma once

#include "couplings.hpp"
#include "proposal.hpp"

namespace diagccmc::hybrid {

// How one factor of a drawn excitor is estimated.
struct Branch {
    bool is_left;
    int couplings;
    double walkers;  // on average; without couplings, the chance to be evaluated
};

// How the work on an excitor follows what is known of its size so far.
struct Effort {
    // It is taken up with this chance, plus `slope` times its glimpse: the sample that the cheapest
    // terms of L would give, if they stood for both factors.
    double least_chance, slope;
    // The second factor gets effort in proportion to the first one's size, of which this is the
    // mean; or always the same, if it is 0.
    double mean_size;
};

struct Samples {
    double *values, *glimpses, *sizes;
    std::atomic<int64_t> n_left = 0, n_right = 0, n_spread = 0;  // what they cost
};

class Estimator {
public:
    // Each batch has a stream of its own, so that no sample depends on the number of threads.
    static constexpr int batches = 64;

    Estimator(const Factors& factors, const Proposal& proposal, const Sum& cheapest,
              const Sum& left, const Sum& right, const Couplings* transposed,
              const Couplings* couplings, int threads)
        : factors_(factors),
          proposal_(proposal),
          cheapest_(cheapest),
          sums_{&right, &left},
          couplings_{couplings, transposed},
          threads_(threads) {}

    void sample(Branch first, Branch second, Effort effort, int64_t count, uint64_t seed,
                Samples& samples) const {
        const auto one = [&](int64_t k, Worker& worker, const Excitor& excitor,
                             double probability) {
            const double divisor = factors_.lines.denominator(excitor) * probability;
            const double cheapest = cheapest_(worker.scene, worker.random);
            samples.glimpses[k] = cheapest ? cheapest * cheapest / std::abs(divisor) : 0;
            const double chance =
                std::min(1., effort.least_chance + effort.slope * samples.glimpses[k]);
            if (worker.random.uniform() >= chance) return;
            const double factor = estimate(first, first.walkers, excitor, worker) / chance;
            if (!factor) return;
            samples.sizes[k] = std::abs(factor) / std::sqrt(std::abs(divisor));
            // The floor keeps a small first factor from giving a rare, large weight.
            const double walkers =
                effort.mean_size
                    ? second.walkers * std::clamp(samples.sizes[k] / effort.mean_size, 0.25, 50.)
                    : std::max(second.walkers, 1.);
            if (worker.random.uniform() < walkers)
                samples.values[k] = -factor * estimate(second, walkers, excitor, worker) /
                                    (divisor * std::min(walkers, 1.));
        };
        each_draw(sorted_draws(count, seed), seed, one, samples);
    }

    // Adds weight × the derivative of each sample -L ω / (D p), by the factors that want one.
    void differentiate(int64_t count, uint64_t seed, double weight) const {
        std::vector<int> wanted;
        bool is_wanted[2] = {};
        for (int number = 0; number < std::ssize(factors_.list); ++number)
            if (factors_.list[number].has_derivative()) {
                wanted.push_back(number);
                for (int side : {0, 1}) is_wanted[side] |= sums_[side]->has(number);
            }
        const std::vector<Draw> draws = sorted_draws(count, seed);
        struct Weights {
            float of[2];
            double luck;
        };
        std::vector<Weights> weights(count);
        Samples unused{};
        const auto weigh = [&](int64_t k, Worker& worker, const Excitor& excitor,
                               double probability) {
            const double share = -weight / (factors_.lines.denominator(excitor) * probability);
            for (int side : {0, 1})
                if (is_wanted[side])
                    weights[k].of[side] = share * (*sums_[1 - side])(worker.scene, worker.random);
            weights[k].luck = worker.random.uniform();
        };
        each_draw(draws, seed, weigh, unused);
        // One thread for each tensor, so that its sums have one order.
        const auto tensor_of = [&](int number) -> const void* {
            const auto [panel, slices] = factors_.list[number];
            return panel ? static_cast<const void*>(panel) : slices->derivative;
        };
        std::vector<std::vector<int>> groups;
        for (int number : wanted) {
            const auto same = std::ranges::find(groups, tensor_of(number),
                                                [&](auto& group) { return tensor_of(group[0]); });
            (same == groups.end() ? groups.emplace_back() : *same).push_back(number);
        }
        parallel(threads_, groups.size(), [&](int group) {
            Scene scene(factors_);
            for (const auto& [excitor, k] : draws) {
                scene.take(excitor);
                for (int number : groups[group]) {
                    for (int side : {0, 1})
                        sums_[side]->differentiate(scene, weights[k].of[side], weights[k].luck,
                                                   number);
                    scene.deliver(number);
                }
            }
        });
    }

private:
    struct Worker {
        explicit Worker(const Factors& factors) : scene(factors), other_scene(factors) {}

        Scene scene, other_scene;
        Random random;
        std::vector<Walker> walkers;
        Couplings::Scratch scratch;
        int64_t n_sums[2] = {}, n_spread = 0;
    };

    struct Draw {
        Excitor excitor;
        int64_t number;
    };

    // In the order of their holes: neighbours then read the same rows, which stay in the cache.
    std::vector<Draw> sorted_draws(int64_t count, uint64_t seed) const {
        std::vector<Draw> draws(count);
        parallel(threads_, batches, [&](int batch) {
            Random random(seed, batch);
            for (auto [k, end] = share(count, batch, batches); k < end; ++k)
                draws[k].number = proposal_.draw(random, draws[k].excitor) ? int64_t(k) : -1;
        });
        std::erase_if(draws, [](const Draw& draw) { return draw.number < 0; });
        std::ranges::sort(draws, {}, &Draw::excitor);
        return draws;
    }

    // The draws and each sample's own choices have separate streams. One seed thus gives nearly the
    // same samples for slightly different amplitudes, and their difference has little noise.
    template <class Visit>
    void each_draw(const std::vector<Draw>& draws, uint64_t seed, Visit&& visit,
                   Samples& samples) const {
        std::atomic<int> next = 0;
        parallel(threads_, [&](int) {
            const auto worker = std::make_unique<Worker>(factors_);
            for (int batch = next++; batch < batches; batch = next++)
                for (auto [k, end] = share(draws.size(), batch, batches); k < end; ++k) {
                    const auto& [excitor, number] = draws[k];
                    worker->random = Random(~seed, number);
                    worker->scene.take(excitor);
                    visit(number, *worker, excitor, proposal_.probability(excitor, worker->scene));
                }
            samples.n_right += worker->n_sums[0], samples.n_left += worker->n_sums[1];
            samples.n_spread += worker->n_spread;
        });
    }

    double estimate(Branch branch, double effort, const Excitor& excitor, Worker& worker) const {
        const Sum& sum = *sums_[branch.is_left];
        if (!branch.couplings)
            return ++worker.n_sums[branch.is_left], sum(worker.scene, worker.random);
        worker.walkers.assign(1, {excitor, 1});
        for (int k = 0; k < branch.couplings; ++k) {
            worker.n_spread += worker.walkers.size();
            couplings_[branch.is_left]->spread(worker.walkers, std::ceil(effort), worker.random,
                                               worker.scratch);
        }
        double total = 0;
        for (const Walker& walker : worker.walkers) {
            worker.other_scene.take(walker.excitor);
            total += walker.weight * sum(worker.other_scene, worker.random);
        }
        worker.n_sums[branch.is_left] += worker.walkers.size();
        return total;
    }

    const Factors& factors_;
    const Proposal& proposal_;
    const Sum& cheapest_;
    std::array<const Sum*, 2> sums_;  // right, left
    std::array<const Couplings*, 2> couplings_;
    int threads_;
};

}  // namespace diagccmc::hybrid
