"""A methods paragraph, from what was actually done."""

from collections.abc import Iterator, Mapping
from itertools import compress

from bayes_pblsgm.data.messages import count, listed
from bayes_pblsgm.data.panel import Covariate, GrowthData
from bayes_pblsgm.model.priors.distributions import Chi, Prior
from bayes_pblsgm.model.priors.region import least_gap
from bayes_pblsgm.model.spec import Spec
from bayes_pblsgm.results.checks.exact_checks import integrated
from bayes_pblsgm.results.display import describe_dropout
from bayes_pblsgm.results.paper_tables import in_words
from bayes_pblsgm.results.record import Record

_CORRELATIONS = {
    "factor_corr": "the reparameterised growth factors' correlations",
    "growth_corr": "the growth factors' correlations, with each piece's own slope",
    "knot_corr": "those among the knots",
    "residual_corr": "the residual correlations",
    "cluster_corr": "the correlations of the clusters' effects",
}


def of_one_model(record: Record) -> list[str]:
    """The sentences on a model without groups or classes, its priors and its estimation."""
    spec, priors = record.spec, _priors(record) if record.method != "ml" else ()
    model = [*opening(spec.data, spec.n_parameters), *curves(spec), *assumptions(spec, spec.data), *ramp(record)]
    return [*model, *priors, *estimation(record), *design(record, spec.data)]


def slope_priors(priors: Mapping[str, Prior]) -> Iterator[str]:
    if degrees := sorted({f"{prior.df:g}" for prior in priors.values() if isinstance(prior, Chi)}):
        names = listed([f"the {in_words(name)}" for name, prior in priors.items() if isinstance(prior, Chi)])
        yield f"As an exception, {names} had chi priors with {' or '.join(degrees)} degrees of freedom."


def software(record: Record) -> str:
    return f"Software: {', '.join(f'{name} {version}' for name, version in record.versions.items())}."


def describe_frames(spec: Spec) -> str:
    """Sentences that name each outcome's reparameterised growth factors, on which its priors are placed."""
    outcomes: dict[str, list[str]] = {}
    for name, curve in zip(spec.data.outcomes, spec.curves, strict=True):
        outcomes.setdefault(curve.reparam_description, []).append(spec.data.label(name))
    return " ".join(f"For {listed(names)} those are {words}." for words, names in outcomes.items())


def opening(data: GrowthData, n_parameters: int) -> Iterator[str]:
    model = "parallel growth model" if len(data.outcomes) > 1 else "growth model"
    yield (
        f"We fitted a {model} with {n_parameters} parameters to "
        f"{data.n_observations:,} values from {data.n_people:,} people, each at their own measurement times "
        "(Liu and Perera, Psychological Methods 27(5), doi:10.1037/met0000309)."
    )
    if data.time_origin:
        yield f"Time was measured from {data.time_label} = {data.time_origin:g}."


def curves(spec: Spec) -> Iterator[str]:
    data = spec.data
    for curve in dict.fromkeys(spec.curves):
        names = [data.label(name) for name, own in zip(data.outcomes, spec.curves, strict=True) if own == curve]
        yield f"{listed(names)} followed {curve.description}."


def assumptions(spec: Spec, everybody: GrowthData) -> Iterator[str]:
    data = spec.data
    yield "The growth factors were jointly normal." if spec.factors else "No growth factor varied within a class."
    if spec.clustered and (clusters := everybody.clusters):
        yield (
            f"{listed(list(spec.clustered))} also varied between the {clusters.n_clusters:,} clusters of "
            f"{clusters.cluster_name}, whose effects were jointly normal, and independent of people's own."
        )
    if any(phase.varies for phase in spec.phases):
        yield "Each knot kept its own change of slope, even if a person's knots were out of order."
    yield from _residuals(spec)
    yield from _limits(everybody)
    yield from _links(spec)
    yield from _regressions(spec)
    yield from describe_dropout(everybody)
    yield f"Any missing values were taken to be missing at random{', given the event' if data.event else ''}."
    for covariate in data.predictors:
        affected = spec.affected[..., data.columns_of(covariate)[0]]
        targets = [factor.label for factor in spec.means if affected[factor.index]]
        coding = "the product of those, so coded"
        if isinstance(covariate, Covariate):
            coding = f"reference level {covariate.levels[0]}" if covariate.levels else "centred on its mean"
        every = affected.tolist() == [not factor.is_time_effect for factor in spec.means]
        shifted = "every growth factor" if every else listed(targets) or "no growth factor"
        yield f"{covariate.name} ({coding}) could shift {shifted}."
    for item in data.time_varying:
        effects = [factor for factor in spec.time_effects if factor.name in item.terms]
        outcomes = listed(list(dict.fromkeys(data.label(factor.outcome) for factor in effects))) or "no outcome"
        yield f"{item.name} varied over time, and could shift {outcomes} at the same visit, from {item.at_baseline}."
        if varying := [factor.label for factor in effects if factor.varies]:
            yield f"That effect ({listed(varying)}) differed between people, as a further growth factor."
    if shifted := listed([data.label(name) for name in spec.first_visit]):
        yield f"Each person's first value of {shifted} had a shift from their curve, the same for everybody."


def _residuals(spec: Spec) -> Iterator[str]:
    data, serial = spec.data, spec.serial
    together = ", and correlated between outcomes at the same occasion" if len(spec.curves) > 1 else ""
    if serial.gap:
        yield (
            f"Residuals were normal{together}. Each outcome's followed a first-order autoregression in continuous "
            f"time, whose correlation we report at a gap of {serial.gap:g} in {data.time_label}."
        )
        if repeated := [data.label(name) for name in compress(data.outcomes, serial.repeats)]:
            yield f"Since {listed(repeated)} had repeats at one time, a share of their variance was independent noise."
    else:
        yield f"Residuals were normal and independent over time{together}."
    for name, nodes in zip(data.outcomes, serial.nodes, strict=False):
        places = listed([f"{time + data.time_origin:.12g}" for time in nodes])
        shape = "linear in time" if len(nodes) == 2 else f"a natural cubic spline of time, with nodes at {places}"
        yield f"The log of the residual SD of {data.label(name)} was {shape}."


def _regressions(spec: Spec) -> Iterator[str]:
    data, event = spec.data, spec.data.event
    for j, enters in enumerate(spec.regressions.enter(spec.factors)):
        named = "all growth factors" if enters.all() else listed([x.label for x in compress(spec.factors, enters)])
        regressors = listed([*([named] if named else []), *(["the covariates"] if data.terms else [])]) or "a constant"
        if event and j == len(data.distal):
            entry = "right-censoring and delayed entry" if event.entry.any() else "right-censoring"
            yield f"The time of {event.name} was log-normal given {regressors}, with {entry}."
        else:
            yield f"The distal outcome {data.distal[j].name} had a normal regression on {regressors}."
    if len(spec.regressions) > 1:
        yield "The residuals of those regressions were correlated."


def _links(spec: Spec) -> Iterator[str]:
    data = spec.data
    for k in spec.links.splines:
        yield (
            f"The curve of {data.label(data.outcomes[k])} held for an estimated monotone function of it, whose log "
            f"slope was a linear spline with nodes at {listed([f'{x:.12g}' for x in spec.links.nodes[k]])}."
        )
    for name, own in data.ordinal.items():
        yield f"{data.label(name)} had {len(own.codes)} ordered categories, with a probit link."


def _limits(data: GrowthData) -> Iterator[str]:
    for own in data.censoring:
        yield (
            f"We treated {count(own.n_values, 'value')} of {data.label(data.outcomes[own.outcome])} at its {own.words} "
            "as censored, and integrated the unobserved values out."
        )


def ramp(record: Record) -> Iterator[str]:
    spec = record.spec
    widths = zip(spec.data.outcomes, spec.widths * spec.scaling.time_scale, strict=True)
    ramps = listed([f"{width:.3g} for {spec.data.label(name)}" for name, width in widths if width])
    cubic = f"a cubic ramp (half width, in units of time, {ramps})" if ramps else "a cubic ramp"
    if not spec.linearised:
        return
    if record.method == "ml" and not spec.exact:
        yield (
            "The estimates maximise the article's likelihood, which has a step in each linearised knot's loading. "
            f"For the standard errors, that step was replaced by {cubic}."
        )
    else:
        yield f"The step in each linearised knot's loading was replaced by {cubic}."


def _priors(record: Record) -> Iterator[str]:
    spec, priors = record.spec, record.priors
    yield (
        f"Priors were normal on the reparameterised means{' and the effects' if spec.affected.any() else ''}, "
        "and normal, truncated at zero, on the standard deviations."
    )
    yield from slope_priors(priors)
    named = {knot.mean_row: f"the mean {knot.name} of {spec.data.label(knot.outcome)}" for knot in spec.knots}
    named |= {knot.sd_row: f"the {knot.name} SD of {spec.data.label(knot.outcome)}" for knot in spec.varying_knots}
    named |= {
        x.width.mean_row: f"the half {x.width.name} of {spec.data.label(x.outcome)}" for x in spec.turns if x.width
    }
    stated = [f"{priors[name]} on {words}" for name, words in (named | _CORRELATIONS).items() if name in priors]
    yield f"We placed {listed(stated)}."
    for k in dict.fromkeys(phase.start.k for phase in spec.phases):
        name, gap = spec.data.label(spec.data.outcomes[k]), least_gap(spec, k) * spec.scaling.time_scale[k]
        yield f"The mean knots of {name} were kept in order, and at least {gap:.3g} apart."
    if spec.serial.width:
        parts = {
            "the autocorrelations' logits": spec.serial.gap,
            "the terms of the log residual SDs": spec.serial.nodes,
        }
        yield f"Priors were normal on {listed([words for words in parts if parts[words]])}."
    chosen = listed([f"{name} ~ {prior}" for name, prior in priors.items() if name in priors.chosen])
    defaults = "the package's defaults, which are scaled to the data"
    yield f"We chose {chosen}; any other priors were {defaults}." if chosen else f"All priors were {defaults}."
    if record.additions:
        yield f"To these we added terms of our own in the PyMC model: {listed(list(record.additions.names))}."


def estimation(record: Record) -> Iterator[str]:
    if record.spec.clustered and not record.spec.rough_clusters:
        yield "Clusters' effects were integrated out exactly."
    if grid := record.quadrature:
        what = integrated(record.spec).capitalize() if record.spec.clustered else "People's exact knots"
        unit = "cluster" if record.spec.clustered and not record.spec.exact else "knot"
        yield (
            f"{what} were integrated out by adaptive quadrature, with at least {grid.fewest} nodes a {unit}. "
            f"Twice as many moved no estimate by more than {max(grid.error, 0.01):.2f} standard deviations."
        )
    elif record.spec.exact and not record.sampled:
        yield "People's exact knots were integrated out by quadrature."
    if run := record.settings:
        thinning = f"one in every {run.thin} iterations" if run.thin > 1 else "without thinning"
        yield (
            f"We sampled the posterior with the No-U-Turn sampler: {count(run.chains, 'chain')} of "
            f"{run.tune:,} warm-up iterations and {run.draws:,} kept draws ({thinning}), with target acceptance "
            f"{run.target_accept:g}, maximum tree depth {run.max_treedepth} and seed {run.seed}. "
            f"Divergent draws: {record.divergences}."
        )
        if weights := record.weights:
            yield (
                f"The sampler ran on the prior times a surrogate for the likelihood. Each of its {weights.proposals:,} "
                "proposals was weighted by the exact likelihood, and the kept draws were resampled from them in order "
                f"(effective share of the weights {weights.efficiency:.0%}, Pareto k {weights.pareto_k:.2f})."
            )
        yield "We report posterior means and equal-tailed 95% intervals."
        return
    if record.sampled:
        chains, draws = record.draws.chol.shape[:2]
        yield (
            f"We sampled the posterior with {record.sampler}: {count(chains, 'chain')} of {draws:,} kept "
            "draws. We report posterior means and equal-tailed 95% intervals."
        )
        return
    if record.method == "map":
        yield (
            "We report the posterior mode in unconstrained coordinates, with 95% intervals from "
            f"{record.draws.chol.shape[1]:,} draws of the Laplace approximation."
        )
    else:
        likelihood = "pseudo-likelihood" if record.spec.data.weighted else "likelihood"
        yield (
            f"We report full-information maximum {likelihood} estimates, with the growth factors' covariance matrix "
            "kept positive semi-definite, and 95% Wald intervals by the delta method."
        )
        for knot in record.spec.knots:
            if knot.mean_row in record.kept_bounds:
                name, (lower, upper) = record.spec.data.label(knot.outcome), record.kept_bounds[knot.mean_row]
                yield f"The mean {knot.name} of {name} was kept between {lower:.6g} and {upper:.6g}."


def design(record: Record, data: GrowthData) -> Iterator[str]:
    if not (sampling := data.sampling):
        return
    if sampling.weight_name:
        yield (
            f"Each person's log likelihood was weighted by {sampling.weight_name}, scaled to a mean of 1, which left "
            f"{sampling.effective_people:,.0f} effective people (Kish)."
        )
    units = f"the {sampling.n_clusters:,} clusters of {sampling.cluster_name}" if sampling.cluster_name else "people"
    sandwich = f"the sandwich estimator, with {units} as the sampling units"
    student = f"Student's t with {sampling.degrees_of_freedom:,.0f} degrees of freedom"
    if record.method == "ml":
        yield f"Standard errors came from {sandwich}, and intervals and tests from {student}."
    else:
        yield (
            f"Since those draws ignore the design, we rescaled them linearly, in unconstrained coordinates, to agree "
            f"with {sandwich}, and widened them as for {student}."
        )
