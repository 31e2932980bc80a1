"""The steps of a scan, and of a COSMOS map, and how they connect."""

import math
from dataclasses import replace
from typing import Any

from qsmprep.dataset.derivatives import ScanOutputs
from qsmprep.dataset.names import label
from qsmprep.workflows.graph import Job
from qsmprep.workflows.resources import step_memory_gb
from qsmprep.workflows.survey import Orientations, Scan, Study, Task

Jobs = dict[str, Job]


class _Builder:
    """Adds jobs in the order that the methods paragraph tells them."""

    def __init__(self, study: Study, task: Task, scan: Scan) -> None:
        assert scan.acquisition is not None
        self.study, self.settings, self.task = study, study.settings, task
        self.acquisition, self.geometry = scan.acquisition, scan.acquisition.geometry
        self.outputs = ScanOutputs(study.out_dir, scan.name)
        self.notes = list(scan.acquisition.notes)
        if study.settings.derivatives and not scan.mask and not study.settings.cosmos:
            self.notes.append("No brain mask for this scan was found in --derivatives, so one was computed.")
        self.jobs: Jobs = {}

    def add(self, name: str, function: str, sources: dict[str, Job | None], kind: str = "other", **options: Any) -> Job:
        echoes = len(options["scans"]) if kind == "cosmos" else len(self.acquisition.echo_times)
        self.jobs[name] = Job(
            self.task.name,
            name,
            f"qsmprep.interfaces.{function}",
            {key: job for key, job in sources.items() if job},
            options,
            self.acquisition.coils[0][0].files[1],
            step_memory_gb(kind, math.prod(self.geometry.shape), echoes),
            threaded=kind in ("combine", "mask", "total", "local", "solver", "network", "cosmos"),
            network=kind == "network",
            writes_outputs="outputs" in options,
        )
        return self.jobs[name]

    def pick(self, *names: str, among: Jobs | None = None) -> dict[str, Job | None]:
        return {name: (among or self.jobs).get(name) for name in names}

    def add_fields(self, total_cut: Job | None = None, local_cut: Job | None = None, suffix: str = "") -> Job:
        settings, shared = self.settings, {"acquisition": self.acquisition, "unwrap": self.settings.unwrap}
        inputs = self.pick("signal", "mask")
        total = self.add(f"total{suffix}", "fieldmaps:total_field", {**inputs, "cut": total_cut}, "total", **shared)
        return self.add(
            f"local{suffix}",
            "fieldmaps:local_field",
            {**inputs, "total": total, "cut": local_cut},
            "local",
            combination=settings.echo_combination,
            background=settings.background,
            phase_sign=settings.phase_sign,
            **shared,
        )

    def add_map(self, method: str, result: Job, scan_jobs: Jobs) -> Job:
        settings = self.settings
        history = self.pick("signal", "mask", "cut", "total", "local", "registered", "labels", among=scan_jobs)
        return self.add(
            f"map_{label(method)}",
            "exports:export_map",
            {"result": result, **history},
            acquisition=self.acquisition,
            outputs=self.outputs,
            bids_dir=self.study.bids_dir,
            reference=settings.reference,
            spaces=settings.template_spaces,
            erosion_mm=settings.region_erosion,
            least_coverage=settings.min_region_coverage,
            notes=self.notes,
        )

    def finished(self, told: Jobs) -> Jobs:
        outputs = replace(self.outputs, scan=self.task.name)
        options: dict[str, Any] = {"fingerprint": self.task.fingerprint, "notes": self.notes, "order": list(told)}
        self.add("finish", "exports:finish", dict(told), acquisition=self.acquisition, outputs=outputs, **options)
        return self.jobs


def _add_local_field(build: _Builder) -> None:
    settings = build.settings
    if settings.coverage is None:
        build.add_fields()
        return
    cut = build.add(
        "cut",
        "fieldmaps:choose_slab",
        {
            **build.pick("mask"),
            "whole": build.add_fields(suffix="_uncut") if settings.coverage_center is None else None,
        },
        "register",
        geometry=build.geometry,
        thickness=settings.coverage,
        height=settings.coverage_center,
        order=settings.truncation_order,
    )
    build.add_fields(*((cut, None) if settings.truncation_order == "truncate-first" else (None, cut)))


def scan_jobs(study: Study, scan: Scan) -> Jobs:
    build = _Builder(study, scan, scan)
    settings, acquisition, geometry, outputs = (study.settings, build.acquisition, build.geometry, build.outputs)
    reading = "combine" if len(acquisition.coils) > 1 else "read"
    build.add("signal", f"fieldmaps:{reading}", {}, reading, acquisition=acquisition)
    masking = {"method": settings.mask_method, "fraction": settings.bet_fraction, "supplied": scan.mask}
    build.add("mask", "fieldmaps:find_brain", build.pick("signal"), "mask", geometry=geometry, **masking)
    _add_local_field(build)

    fields = build.pick("mask", "total", "local")
    results = {
        method: build.add(
            f"invert_{label(method)}",
            "inversions:invert",
            fields,
            "network" if method in study.weights else "solver",
            geometry=geometry,
            tesla=acquisition.tesla,
            method=method,
            weights=study.weights.get(method),
        )
        for method in settings.inversion
    }
    if study.registers:
        build.add(
            "registered",
            "anatomy:register",
            build.pick("local", "mask"),
            "register",
            geometry=geometry,
            t1w=scan.t1w,
            seed=settings.random_seed,
        )
        build.add(
            "labels",
            "anatomy:label",
            build.pick("registered", "mask"),
            geometry=geometry,
            atlases=list(settings.atlases),
            reference=settings.reference,
            reference_atlas=study.reference_atlas,
            files=study.lookup_tables,
        )
        build.add(
            "anatomy",
            "exports:export_anatomy",
            build.pick("registered", "labels"),
            acquisition=acquisition,
            outputs=outputs,
        )
    build.add(
        "fields", "exports:export_fields", fields, acquisition=acquisition, outputs=outputs, bids_dir=study.bids_dir
    )
    maps = {label(method): build.add_map(method, result, build.jobs) for method, result in results.items()}
    if not settings.no_report:
        build.add(
            "field_figures",
            "figures:draw_fields",
            {**fields, **build.pick("signal", "registered")},
            geometry=geometry,
            outputs=outputs,
        )
        build.add(
            "result_figures", "figures:draw_maps", {**maps, **build.pick("labels")}, geometry=geometry, outputs=outputs
        )
    return build.finished({name: job for name, job in build.jobs.items() if not name.endswith("_uncut")})


def cosmos_jobs(study: Study, task: Orientations, scans: list[Jobs]) -> Jobs:
    build, settings = _Builder(study, task, task.scans[0]), study.settings
    geometries = [scan.acquisition.geometry for scan in task.scans if scan.acquisition]
    sources: dict[str, Job | None] = {
        f"{name}{i}": jobs[name] for i, jobs in enumerate(scans) for name in ("local", "mask", "total")
    }
    for index in range(1, len(scans)):
        sources[f"align{index}"] = build.add(
            f"align{index}",
            "inversions:align",
            {"fixed": scans[0]["mask"], "moving": scans[index]["mask"]},
            "register",
            reference=geometries[0],
            geometry=geometries[index],
            tool=settings.cosmos_registration,
            supplied=task.matrices[index],
            seed=settings.random_seed,
        )
    names = [scan.name for scan in task.scans]
    result = build.add(
        "cosmos",
        "inversions:solve_cosmos",
        sources,
        "cosmos",
        scans=names,
        geometries=geometries,
        solver=settings.cosmos_solver,
    )
    outputs = [ScanOutputs(study.out_dir, name) for name in names]
    build.add("pairs", "inversions:export_orientations", {"result": result}, outputs=outputs, geometries=geometries)
    maps = {"cosmos": build.add_map("cosmos", result, scans[0]), "labels": scans[0].get("labels")}
    if not settings.no_report:
        build.add(
            "result_figures",
            "figures:draw_maps",
            maps,
            geometry=build.geometry,
            outputs=replace(build.outputs, scan=task.name),
        )
    return build.finished(dict(build.jobs))


def wanted(jobs: Jobs, stage: str) -> list[Job]:
    """A GPU job must find everything before inference done, and leave everything after it."""
    if stage == "all":
        return [jobs["finish"]]
    return [job for job in jobs.values() if not job.writes_outputs and job.network == (stage == "infer")]
