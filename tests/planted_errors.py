"""Do the tests notice a wrong answer? Plants one-line errors, one at a time, and finds out.

`make planted` runs them all, and `make planted ARGS=kernel` those whose file has that word in its
path. Each goes into a temporary copy of the package, where the test named with it must fail.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]


class Error(NamedTuple):
    file: str  # under rbds/
    old: str
    new: str
    test: str  # under tests/


# fmt: off
_INVERTED = "refined/test_mixture.py::test_coordinates_invert_and_know_their_jacobians"
_RETRACED = ("refined/test_proposal.py::"
             "test_drawn_weights_are_unbiased_and_retraced_ones_have_the_same_law")
_BOTH_WAYS = "bsde/test_sampler.py::test_weights_have_the_mean_c_and_retraced_ones_the_reciprocal"
_LEAST_AT_THE_TRUTH = ("bsde/test_adjoint.py::"
                       "test_for_any_blend_the_loss_is_least_at_the_exact_score_and_variance")
_BOXED_W1 = ("targets/test_targets.py::"
             "test_the_boxed_w1_is_the_area_between_the_distribution_functions_inside_the_box")
_ORDINARY = "density/test_ordinary_inputs.py::"
ERRORS = [
    Error("bsde/method.py", "x.double()) + log_ratio", "x.double()) - log_ratio",
          "test_samplers.py::test_weighted_draws_of_the_papers_sampler_follow_a_skewed_law"),
    Error("bsde/steps.py", "(1 - alpha**2) * score", "2 * (1 - alpha) * score",
          "mended/test_parts.py::test_the_mean_of_a_step_is_exact_however_long"),
    Error("bsde/steps.py", "- self.sd.log()", "+ self.sd.log()", _BOTH_WAYS),
    Error("bsde/paths.py", "log_ratio - log_normal(x.double())", "log_ratio", _BOTH_WAYS),
    Error("bsde/losses.py", "- log_normal(noise) + model.dim", "- log_normal(noise) - model.dim",
          "mended/test_parts.py::test_a_standard_normal_leaves_no_residual"),
    Error("bsde/losses.py", "x.detach() if detach_step else x", "x.detach()",
          "paper/test_loss.py::test_gradients_pass_through_the_steps_unless_they_are_stopped"),
    Error("bsde/training.py", "(1 + math.cos(math.pi * done)) / 2", "1 - done",
          "paper/test_training.py::test_learning_rate_equals_torchs_schedulers_at_every_step"),
    Error("bsde/sampler.py", "/ model.betas[i])", "* model.betas[i])",
          "bsde/test_sampler.py::test_the_score_is_the_slope_of_u_at_any_time"),
    Error("bsde/sampler.py", "independent > draws", "independent < draws",
          "bsde/test_sampler.py::test_the_papers_sampler_warns_of_a_lost_mode_only_if_it_has_mass"),
    Error("bsde/own_parts.py", "self.units.inward(x.detach())", "x.detach()",
          "bsde/test_own_parts.py::test_own_states_are_in_the_users_coordinates_and_times"),
    Error("bsde/adjoint/loss.py", "- blend / sigma**2", "- 1 / sigma**2", _LEAST_AT_THE_TRUTH),
    Error("bsde/adjoint/loss.py", ".to(ends) / alpha", ".to(ends)", _LEAST_AT_THE_TRUTH),
    Error("mcmc/multistart.py", "per_particle.min() if", "log_z if",
          "mcmc/test_particles.py::test_a_lost_mode_is_given_its_share"),
    Error("mcmc/particles.py", "max(count, _COUNT)", "_COUNT",
          "mcmc/test_particles.py::test_a_large_effort_keeps_all_its_particles"),
    Error("baselines/path_losses.py", "- noising + self.dim * tick", "- noising",
          "baselines/test_path_losses.py::"
          "test_subtrajectory_balance_is_the_weighted_mean_over_all_pairs_of_times"),
    Error("baselines/path_losses.py", "self.log_pi(x) + log_ratio",
          "self.log_pi(x).clamp_min(-20) + log_ratio",
          "baselines/test_path_losses.py::"
          "test_reverse_kl_is_minus_the_elbo_even_for_paths_that_stray"),
    Error("targets/propagation.py", "-(misses**2) / 2", "-(misses**2)",
          "targets/test_propagation.py::test_a_step_may_have_a_variance_for_each_state_and_axis"),
    Error("mcmc/particles.py", "log_weights.softmax(0)", "(0 * log_weights).softmax(0)",
          "mcmc/test_particles.py::test_particles_go_on_following_the_law"),
    Error("paper/states.py", "move.x_next for move", "move.x for move",
          "paper/test_states.py::test_replayed_states_have_the_law_of_their_own_time"),
    Error("paper/loss.py", 'rollout_start == "replay"', 'rollout_start != "replay"',
          "paper/test_states.py::test_rollouts_start_where_the_settings_say"),
    Error("paper/states.py", "(x < self.low) | (x > self.high)", "(x < self.low)",
          "paper/test_states.py::test_broad_states_follow_their_law"),
    Error("paper/networks.py", "quantile(s.clip_quantile)", "quantile(1 - s.clip_quantile)",
          "paper/test_loss.py::test_clip_level_settles_on_the_quantile_of_a_known_law"),
    Error("paper/networks.py", "self.unclipped[0]", "self.unclipped[-1]",
          "paper/test_loss.py::test_the_clip_level_follows_the_local_batch_and_only_in_training"),
    Error("tools/calculus.py", "value + (gradient", "value - (gradient",
          "mended/test_parts.py::test_the_score_is_the_gradient_of_u"),
    Error("mended/states.py", "(log_w - log_w.nanmedian())", "(log_w.nanmedian() - log_w)",
          "mended/test_parts.py::test_replay_favours_ends_that_the_sampler_draws_too_rarely"),
    Error("density/box.py", "(x)) + self.log_volume", "(x)) - self.log_volume",
          "test_samplers.py::test_weighted_draws_of_the_mended_sampler_follow_a_skewed_law"),
    Error("experiments/mending.py", "/ 2 * other", "/ 2 * plus",
          "experiments/test_mending.py::test_the_control_drops_the_curvature_term_and_keeps_the_rest"),
    Error("refined/diffusion/kernel.py", "* (-stretch).exp()", "* stretch.exp()",
          "refined/test_kernel.py::test_retraced_paths_have_the_reciprocal_weight"),
    Error("refined/diffusion/kernel.py", "(-stretch).exp()\n            log_ratio += (stretch",
          "(-stretch).exp()\n            log_ratio += (-stretch",
          "refined/test_kernel.py::test_retraced_paths_have_the_reciprocal_weight"),
    Error("refined/diffusion/kernel.py", "lerp(score / alpha,", "lerp(score * alpha,",
          "refined/test_kernel.py::test_the_loss_is_least_at_the_true_reverse_step"),
    Error("refined/diffusion/kernel.py", "(1 - share * (root_v", "(1 + share * (root_v",
          "refined/test_kernel.py::test_the_loss_is_least_at_the_true_reverse_step"),
    Error("refined/proposal.py", "slope - self.masses.", "slope - self.components.masses.",
          "test_samplers.py::test_weighted_draws_of_a_badly_fitted_sampler_follow_a_skewed_law"),
    Error("refined/proposal.py", "(len(log_weights) - from_target)", "len(log_weights)",
          "refined/test_proposal.py::test_draws_correct_the_wrong_mode_masses_of_chains"),
    Error("refined/proposal.py", "- log_slope + self.corrector", "+ log_slope + self.corrector",
          _RETRACED),
    Error("refined/correctors/hamiltonian.py", "self.kicks + 1)[::sign]", "self.kicks + 1)",
          _RETRACED),
    Error("refined/correctors/hamiltonian.py", "z, heat - log", "z, -heat - log", _RETRACED),
    Error("mcmc/margins.py", "slopes.mul_(_CORE).log_()", "slopes.log_()", _RETRACED),
    Error("refined/correctors/annealing.py", "reversed(rungs) if backwards else rungs", "rungs",
          _RETRACED),
    Error("refined/correctors/annealing.py", "(there, 1 / beta)", "(there, 1)", _RETRACED),
    Error("mcmc/moves.py", " + q.log_share(points.x, labels)", "",
          "refined/test_proposal.py::test_moves_leave_the_law_invariant_across_components_of_unlike_sizes"),
    Error("refined/subset_simulation.py", "math.log(count) - lure(excesses)", "math.log(count)",
          "refined/test_checking.py::test_subset_simulation_measures_a_mass_too_small_for_chains_to_meet"),
    Error("mcmc/components.py", "- offsets.square()).diag", "+ offsets.square()).diag",
          "refined/test_mixture.py::test_moments_match_numpy"),
    Error("refined/mixture/triangular.py", "slope - law.log", "slope + law.log", _INVERTED),
    Error("refined/mixture/noncentring.py", "(u + shift)", "(u - shift)", _INVERTED),
    Error("refined/mixture/arcsinh.py", "((u - self.centre)", "((u + self.centre)", _INVERTED),
    Error("refined/mixture/arcsinh.py", "self.scale.log() + inner", "inner",
          "density/test_coordinates.py::test_a_change_of_coordinates_keeps_the_law"),
    Error("refined/mixture/coordinates.py", ".sum() + log_slope.sum()", ".sum()",
          "density/test_coordinates.py::test_the_score_is_the_slope_of_the_log_density"),
    Error("mcmc/tempering.py", "log_z = math.log(len(points.x) / count)", "log_z = 0.0",
          "refined/test_search.py::test_tempering_counts_the_draws_that_miss_the_support"),
    Error("refined/gradient_free/amis.py", "self.log_cover.logaddexp(math.log(count) + source",
          "self.log_cover.logaddexp(source",
          "refined/test_gradient_free.py::test_amis_is_unbiased_though_no_late_round_covers_the_law"),
    Error("refined/correctors/screen.py", "(appeals.mean(1) /", "(self.mean_appeal /",
          "refined/test_gradient_free.py::test_a_screen_that_knows_nothing_leaves_the_weights_unbiased"),
    Error("refined/gradient_free/search.py", ">= effective.max()", ">= -effective.max()",
          "refined/test_gradient_free.py::test_a_component_that_rests_on_one_draw_is_not_known_ground"),
    Error("refined/gradient_free/rounds.py", "range(_MOST_EXTENDING)", "range(1)",
          "refined/test_gradient_free.py::test_draws_beyond_the_ends_follow_a_ridge_to_its_tips"),
    Error("density/prior.py", "(ahead - behind) / (2 * steps)", "(ahead - behind) / steps",
          "density/test_prior.py::test_a_scipy_prior_has_the_score_of_its_torch_twin"),
    Error("density/checkpoint.py", "[spread, highest])", "[highest])",
          "density/test_checkpoint.py::test_another_run_is_refused_by_name_and_the_file_is_kept"),
    Error("density/density.py", "add_(falls.sum(1))", "sub_(falls.sum(1))",
          "density/test_coordinates.py::test_a_power_law_goes_on_closer_to_a_bound_than_floats"),
    Error("density/density.py", "rises.clamp_max(0)", "rises",
          "density/test_coordinates.py::test_beyond_what_floats_resolve_the_density_never_rises"),
    Error("targets/harder.py", "log_tau - math.log(5)", "log_tau - math.log(25)",
          "targets/test_targets.py::test_benchmarks_are_their_definitions"),
    Error("targets/harder.py", "math.log1p(math.e) ** 2", "math.log1p(math.e)",
          "targets/test_targets.py::test_benchmarks_are_their_definitions"),
    Error("targets/six.py", "[2 * math.pi * 0.45] * 3", "[2 * math.pi * 0.45**2] * 3",
          "targets/test_targets.py::test_the_papers_targets_are_their_definitions"),
    Error("targets/mixtures.py", "@ root.T", "@ root",
          "targets/test_targets.py::test_exact_draws_follow_the_reference_marginals"),
    Error("baselines/mala.py", "torch.where(moved[:, None], score_y, score)", "score_y",
          "baselines/test_baselines.py::test_mala_leaves_a_non_gaussian_law_invariant"),
    Error("baselines/score_estimates.py", "math.sqrt(2 * h)", "math.sqrt(h)",
          "baselines/test_score_estimates.py::test_estimates_match_quadrature_on_a_skewed_law"),
    Error("baselines/score_estimates.py", "grid.betas[i] * (alpha * (w", "(alpha * (w",
          "baselines/test_score_estimates.py::test_estimates_match_quadrature_on_a_skewed_law"),
    Error("targets/diagnostics.py", "abs(sample.radius_sd - truth", "(sample.radius_sd - truth",
          "targets/test_targets.py::test_weighted_scores_match_scipy_and_numpy"),
    Error("targets/diagnostics.py",
          "quantiles(column, weights, _LEVELS)", "column.quantile(_LEVELS)",
          "targets/test_targets.py::test_weighted_scores_match_scipy_and_numpy"),
    Error("targets/diagnostics.py", "target.box if cut_at_box else target.extent", "target.extent",
          "targets/test_targets.py::test_the_cut_reference_is_the_law_of_the_draws_inside_the_box"),
    Error("targets/diagnostics.py", "x.double().cpu().clamp(low, high)", "x", _BOXED_W1),
    Error("targets/diagnostics.py", "reference(target, cut_at_box=True)", "reference(target)",
          _BOXED_W1),
    Error("report/noise.py", "_INK = 12 ", "_INK = 1200 ",
          "report/test_noise.py::test_a_real_change_is_written"),
    Error("mcmc/deflation.py", "min(density.dim - 6, _SEVERAL)", "(density.dim - 6)",
          "mcmc/test_modes.py::test_deflation_works_in_the_largest_dimension_that_is_allowed"),
    Error("bsde/steps.py", "euler_step(x, z, beta,", "euler_step(x, z, grid.betas[i + 1],",
          "bsde/test_sampler.py::test_eulers_step_takes_beta_at_its_start"),
    Error("targets/exact.py", "- self.target.dim * clock", "+ self.target.dim * clock",
          "bsde/test_diffusion.py::test_the_exact_solution_solves_the_pde"),
    Error("targets/exact.py", "+ sigma * normal(", "+ sigma**2 * normal(",
          "bsde/test_diffusion.py::test_exact_marginals_follow_the_noised_law"),
    Error("targets/exact.py", ".square().sum(1).mean()", ".square().mean()",
          "bsde/test_diffusion.py::test_control_error_of_a_known_mistake"),
    Error("targets/propagation.py", "variance - self.spacing**2 / 4", "variance",
          "bsde/test_diffusion.py::test_the_mesh_carries_moments_exactly_under_a_linear_control"),
    Error("targets/propagation.py", " + (self.target.sum() - law.sum()).abs()", "",
          "bsde/test_diffusion.py::test_distance_is_the_total_variation"),
    Error("mcmc/multistart.py", "if deflates and finished", "if False and finished",
          "mcmc/test_modes.py::test_a_random_mixture_keeps_its_modes_under_a_random_affine_map"),
    Error("mcmc/deflation.py", "Reach(narrowest, unequal)", "Reach(narrowest, False)",
          "mcmc/test_modes.py::test_unequal_widths_in_many_dimensions_bring_a_warning"),
    Error("mcmc/deflation.py", "Reach(narrowest, unequal)", "Reach(narrowest, True)",
          "mcmc/test_modes.py::test_a_lone_peak_states_how_narrow_a_mode_could_hide_beside_it"),
    Error("tools/worker.py", 'returned = returned.to("")', "pass",
          _ORDINARY + "test_the_scale_of_a_unit_is_applied_and_a_physical_unit_is_refused"),
    Error("density/faults.py", "_FLOOR = -745.0", "_FLOOR = -math.inf",
          _ORDINARY + "test_a_floor_is_told_from_a_flat_likelihood"),
    Error("density/faults.py", "    _check_rounded_points(density, typical.x)\n", "",
          _ORDINARY + "test_a_date_that_the_model_rounds_to_float32_is_refused"),
    Error("density/density.py", "self.meter.evaluations += repeated", "pass",
          _ORDINARY + "test_rows_that_are_tried_again_count_towards_the_limit"),
    Error("refined/one_call.py", "    _check_room(n_eff, problem)\n", "",
          _ORDINARY + "test_a_goal_that_memory_cannot_hold_is_refused"),
    Error("mcmc/deflation.py", "[level & (masses > NEW_MASS)]", "[masses > NEW_MASS]",
          "refined/test_traps.py::test_a_product_of_scales_is_proper"),
    Error("refined/method.py", "and recipe.lost_peaks", "and False",
          "refined/test_traps.py::test_a_mode_too_light_for_the_particles_is_kept_beside_a_curved_one"),
    Error("refined/mixture/defensive.py", "(z[group] - centre) * shares.sqrt()", "z[:0]",
          "refined/test_gradient_free.py::test_a_defensive_component_adds_its_groups_scatter"),
    Error("mcmc/peaks.py", "rises = rises.maximum(highest - tops.log_p)", "pass",
          "mcmc/test_modes.py::test_a_run_that_is_slow_in_the_mouth_of_a_funnel_is_no_peak"),
    Error("density/function.py", "max(sum(kept), largest,", "max(sum(kept),",
          "density/test_ordinary_inputs.py::test_many_events_mean_few_points_a_call"),
    Error("draws/summary.py", "[(1 - interval) / 2, 0.5", "[(1 - interval) / 4, 0.5",
          "draws/test_weights.py::test_every_column_of_the_summary_on_a_skewed_law"),
    Error("draws/summary.py",
          "(weights * (squares - sd**2)).norm() / (2 * sd)", "mean_error / 2**0.5",
          "draws/test_weights.py::test_every_column_of_the_summary_on_a_skewed_law"),
    Error("draws/draws.py", "max(1 / self.ess - 1, 0)", "max(1 - self.ess, 0)",
          "draws/test_weights.py::test_the_error_of_log_z_is_the_relative_error_of_the_mean_weight"),
    Error("tools/randomness.py", "order + uniform(generator, 1)", "order + 0.5",
          "tools/test_randomness.py::test_every_place_in_a_resample_is_a_fair_draw"),
    Error("tools/randomness.py", ", right=True", "",
          "tools/test_randomness.py::test_pick_inverts_the_distribution_function"),
    Error("tools/optimiser.py", "min(1.0, self.max_norm", "(self.max_norm",
          "tools/test_optimiser.py::test_steps_equal_torchs_on_both_sides_of_the_clip"),
    Error("tools/optimiser.py", "isfinite(norm + loss.item())", "isfinite(loss.item())",
          "tools/test_optimiser.py::test_a_broken_step_leaves_no_trace"),
    Error("draws/reliability.py", "LOW_ESS = 0.1", "LOW_ESS = 0.07",
          "draws/test_weights.py::test_the_ess_warning_starts_at_a_tenth"),
    Error("draws/reliability.py", "LOW_ESS = 0.1", "LOW_ESS = 0.5",
          "draws/test_weights.py::test_the_ess_warning_starts_at_a_tenth"),
    Error("draws/reliability.py", "HOPELESS_K = 0.7", "HOPELESS_K = 0.6",
          "draws/test_weights.py::test_the_tail_warning_starts_lower_for_fewer_draws"),
    Error("draws/reliability.py", "HOPELESS_K = 0.7", "HOPELESS_K = 0.8",
          "draws/test_weights.py::test_the_tail_warning_starts_lower_for_fewer_draws"),
    Error("draws/reliability.py", "= 0.01, 0.1", "= 0.1, 0.1",
          "draws/test_weights.py::test_a_tail_counts_once_one_weight_is_a_hundredth_of_the_squares"),
    Error("draws/reliability.py", "= 0.01, 0.1", "= 0.001, 0.1",
          "draws/test_weights.py::test_a_tail_counts_once_one_weight_is_a_hundredth_of_the_squares"),
    Error("draws/weights.py", "+ 10 * 0.5) / (count + 10)", ") / count",
          "draws/test_weights.py::test_pareto_k_is_arvizs_at_any_scale"),
]
# fmt: on

# The import is checked in the process that runs the tests, as an installed rbds could win.
_PYTEST = """
import pathlib, sys, pytest, rbds
if not pathlib.Path(rbds.__file__).parent.samefile("rbds"):
    sys.exit(f"imported {rbds.__file__}, which is not the copy")
sys.exit(pytest.main(["-qx", "-rf", "--tb=line", "--color=no", *sys.argv[1:]]))
"""


def planted(error: Error) -> str:
    """The text of the error's file, with the error in it."""
    text = (ROOT / "rbds" / error.file).read_text(encoding="utf-8")
    if (count := text.count(error.old)) != 1:
        raise ValueError(f"{error.old!r} must occur once in rbds/{error.file}, not {count} times")
    return text.replace(error.old, error.new)


def run(tests: list[str], error: Error | None = None) -> subprocess.CompletedProcess[str]:
    """Run tests on a fresh copy of the package, with the error if one is given."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for part in ("rbds", "tests"):
            shutil.copytree(ROOT / part, copy / part, ignore=shutil.ignore_patterns("__pycache__"))
        for name in ("conftest.py", "pyproject.toml"):
            shutil.copy(ROOT / name, copy)
        if error:
            (copy / "rbds" / error.file).write_text(planted(error), encoding="utf-8")
        return subprocess.run(
            [sys.executable, "-c", _PYTEST, *(f"tests/{test}" for test in tests)],
            cwd=copy,
            env=os.environ | {"PYTHONPATH": folder, "OMP_NUM_THREADS": "1", "PYTHONUTF8": "1"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
        )


def main(word: str = "") -> int:
    errors = [error for error in ERRORS if word in error.file]
    if not errors:
        sys.exit(f"no error is planted in a file with {word!r} in its path")
    clean = run(sorted({error.test for error in errors}))
    if clean.returncode:
        sys.exit(f"{clean.stdout}\nthe tests must pass before any error is planted")
    caught = 0
    for error in errors:
        result = run([error.test], error)
        # Python also exits with 1 when it crashes, and pytest when a fixture does.
        failed = result.returncode == 1 and f"FAILED tests/{error.test}" in result.stdout
        verdict = "caught" if failed else "BROKEN" if result.returncode else "SURVIVED"
        print(f"{verdict:8} {error.file}: {error.old!r} -> {error.new!r}", flush=True)
        if verdict == "BROKEN":
            print(result.stdout)
        caught += failed
    print(f"{caught} of {len(errors)} caught")
    return int(caught < len(errors))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
