// Independent samples of one term of the series  Σ L (-1/D) (-W/D)^k ω  over the top rank.
#pragma once

#include "draws.hpp"

namespace diagccmc::hybrid {

// How one factor of a drawn excitor is estimated.
struct Branch {
    bool is_left;
    int couplings;
    double walkers;  // on average; without couplings, the chance to be evaluated
};

class Estimator {
public:
    // `plain` is a second L, for samples without couplings whose first factor is the left one.
    Estimator(const Factors& factors, const Proposal& proposal, const Sum& cheapest,
              const Sum& left, const Sum& right, const Couplings* transposed,
              const Couplings* couplings, const Sum* plain, int threads)
        : factors_(factors),
          proposal_(proposal),
          cheapest_(cheapest),
          sums_{&right, &left},
          couplings_{couplings, transposed},
          plain_(plain),
          threads_(threads) {}

    Counts sample(Branch first, Branch second, Effort effort, int64_t count, uint64_t seed,
                  Samples samples) const {
        const auto one = [&](int64_t k, Worker& worker, const Excitor& excitor,
                             double probability) {
            const double divisor = factors_.lines.denominator(excitor) * probability;
            const double cheapest = cheapest_(worker.scene, worker.random);
            samples.glimpses[k] = cheapest ? cheapest * cheapest / std::abs(divisor) : 0;
            const double chance = effort.chance(samples.glimpses[k]);
            if (worker.random.uniform() >= chance) return;
            const double factor = estimate(first, first.walkers, excitor, worker) / chance;
            const double plain = plain_ ? (*plain_)(worker.scene, worker.random) / chance : 0;
            if (!factor && !plain) return;
            samples.sizes[k] =
                std::max(std::abs(factor), std::abs(plain)) / std::sqrt(std::abs(divisor));
            const double walkers = effort.walkers(second.walkers, samples.sizes[k]);
            if (worker.random.uniform() >= walkers) return;
            const double other =
                -estimate(second, walkers, excitor, worker) / (divisor * std::min(walkers, 1.));
            samples.values[k] = factor * other, samples.plain[k] = plain * other;
        };
        return Draws(proposal_, count, seed, threads_).each(factors_, factors_, one);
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
        const Draws draws(proposal_, count, seed, threads_);
        struct Weights {
            float of[2];
            double luck;
        };
        std::vector<Weights> weights(count);
        const auto weigh = [&](int64_t k, Worker& worker, const Excitor& excitor,
                               double probability) {
            const double share = -weight / (factors_.lines.denominator(excitor) * probability);
            for (int side : {0, 1})
                if (is_wanted[side])
                    weights[k].of[side] = share * (*sums_[1 - side])(worker.scene, worker.random);
            weights[k].luck = worker.random.uniform();
        };
        draws.each(factors_, factors_, weigh);
        // One thread for each tensor, so that its sums have one order.
        const auto tensor_of = [&](int number) -> const void* {
            const auto [panel, slices] = factors_.list[number];
            return panel ? static_cast<const void*>(panel) : slices->derivative;
        };
        std::vector<const void*> tensors;
        std::vector<std::vector<int>> groups(threads_);
        for (int number : wanted) {
            const size_t at = std::ranges::find(tensors, tensor_of(number)) - tensors.begin();
            if (at == tensors.size()) tensors.push_back(tensor_of(number));
            groups[at % threads_].push_back(number);
        }
        parallel(threads_, std::min<int>(threads_, tensors.size()), [&](int group) {
            Scene scene(factors_);
            for (const auto& [excitor, k] : draws.list) {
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
    double estimate(Branch branch, double effort, const Excitor& excitor, Worker& worker) const {
        const Sum& sum = *sums_[branch.is_left];
        if (!branch.couplings)
            return ++worker.counts[branch.is_left], sum(worker.scene, worker.random);
        worker.walkers.assign(1, {excitor, 1});
        for (int k = 0; k < branch.couplings; ++k)
            worker.spread(*couplings_[branch.is_left], effort);
        worker.counts[branch.is_left] += worker.walkers.size();
        return worker.sum_over_walkers(sum);
    }

    const Factors& factors_;
    const Proposal& proposal_;
    const Sum& cheapest_;
    std::array<const Sum*, 2> sums_;  // right, left
    std::array<const Couplings*, 2> couplings_;
    const Sum* plain_;
    int threads_;
};

}  // namespace diagccmc::hybrid
