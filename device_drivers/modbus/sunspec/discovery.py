"""Describes one device of a SunSpec chain: its make, ratings and controls. Only reads."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

from device_drivers.contract import Description, Ratings, Reading
from device_drivers.modbus.commands.commander import Commander, ControlPoints
from device_drivers.modbus.commands.writer import RegisterWriter
from device_drivers.modbus.ratings import (
    RatingCheck,
    complete,
    derated_from_kw,
    merge,
    missing_ratings,
    overload_warning,
    percentage_bases,
    with_power_of,
    within_reach,
)
from device_drivers.modbus.sunspec.block import read_block, read_identity
from device_drivers.modbus.sunspec.chain import ChainModel, Models, NotSunSpecError
from device_drivers.modbus.sunspec.controls import Offer, offer_of
from device_drivers.modbus.sunspec.models import COMMON, INVERTER_MODELS, METER_MODELS
from device_drivers.modbus.sunspec.nameplate import Nameplate, read_der_nameplate, read_legacy_nameplate
from device_drivers.modbus.sunspec.own_map import OwnMapFinder
from device_drivers.modbus.sunspec.sampler import Sampler
from device_drivers.modbus.transport.unit import Unit
from device_drivers.profiles import Profile, profile_for, profiles
from device_drivers.terminals import meter_warnings

_CURVE_SWITCHES = {126: "ModEna", 705: "Ena"}


@dataclass(frozen=True, slots=True)
class SunSpecOptions:
    given: Ratings = field(default_factory=Ratings)
    is_meter: bool = False
    profile: str | None = None
    """By default it is chosen from the make."""
    quirks: Mapping[str, Any] = field(default_factory=dict)
    """Fields of the profile to override."""
    subdevice: int | None = None
    """The device's place in the chain, from 1. By default, the first of the right kind."""
    model_addresses: Mapping[int, int] = field(default_factory=dict)


class Discovery(NamedTuple):
    description: Description
    profile: Profile
    sampler: Sampler
    commander: Commander


def choose_device(devices: list[Models], options: SunSpecOptions) -> Models:
    placed = {
        model_id: ChainModel(model_id, address, 0xFFFF - address - 1, has_header=False)
        for model_id, address in options.model_addresses.items()
    }
    candidates = devices or [{}]
    if options.subdevice is not None:
        if options.subdevice > len(devices):
            raise NotSunSpecError(f"subdevice is {options.subdevice}, but the chain holds {len(devices)}")
        candidates = [devices[options.subdevice - 1]]
    for kind in _kinds(options):
        for models in candidates:
            if (models | placed).keys() & kind:
                return models | placed
    found = ", ".join(str(model_id) for models in candidates for model_id in models) or "none"
    wanted = "an inverter's or a meter's" if options.is_meter else "an inverter's"
    raise NotSunSpecError(f"no SunSpec model holds {wanted} measurements (models found: {found})")


def _kinds(options: SunSpecOptions) -> tuple[tuple[int, ...], ...]:
    """An inverter may stand in for a meter, but not the reverse."""
    return (METER_MODELS, INVERTER_MODELS) if options.is_meter else (INVERTER_MODELS,)


async def discover(
    unit: Unit,
    writer: RegisterWriter,
    models: Models,
    options: SunSpecOptions,
    check: RatingCheck,
    finder: OwnMapFinder | None = None,
    *,
    host: Models,
) -> Discovery:
    """`host` is the first device of the chain. Without a `finder`, no other unit id is asked anything."""
    identity = await read_identity(unit, models.get(COMMON))
    profile = profiles()[options.profile] if options.profile else profile_for(identity.get("Mn"))
    if options.is_meter and not (options.profile or profile.makes) and host.get(COMMON) != models.get(COMMON):
        # The host fills in the models of a meter that is wired to it, and so chooses their signs.
        profile = profile_for((await read_identity(unit, host.get(COMMON))).get("Mn"))
    if options.quirks:
        profile = replace(profile, **options.quirks)
    sampler, reading = await _start_sampling(unit, models, options)
    control_id, nameplate, offer = await _best_family(unit, models, options, profile, reading, check)
    ratings, warnings = merge(nameplate.ratings, options.given, profile.p_floor_pct)
    ratings, shortfalls = within_reach(ratings, offer.control_points.p, offer.control_points.q)
    control_points = (
        offer.control_points
        if options.is_meter
        else await _with_curve(unit, models, control_id, offer.control_points)
    )
    is_protected = False
    if profile.own_map and finder and (control_points.p or control_points.q):
        control_points, is_protected = await finder.protect(
            control_points, profile.own_map, identity.get("SN"), nameplate.bases
        )
    is_doubted = control_points.can_only_release and control_points.p
    doubted = with_power_of(nameplate.bases, ratings, profile.p_floor_pct) if is_doubted else None
    commander = Commander(unit, writer, control_points, doubted or ratings, profile)
    description = Description(
        ratings,
        commander.p_control,
        commander.q_control,
        manufacturer=identity.get("Mn"),
        model=identity.get("Md"),
        serial=identity.get("SN"),
        firmware=identity.get("Vr"),
        profile=profile.name,
        v_nominal_v=nameplate.v_nominal_v,
        derated_from_kw=derated_from_kw(nameplate.ratings, options.given),
        doubted_ratings=doubted,
        positive=_positive(sampler.model.id, profile),
    )
    if options.is_meter:
        warnings += meter_warnings(reading)
    else:
        unprotected = profile.own_map.warning if profile.own_map and not is_protected else None
        warnings += [*shortfalls, *filter(None, [profile.warning, unprotected, nameplate.doubt])]
        warnings += missing_ratings(ratings, commander.q_control, has_p=offer.has_p, has_q=offer.has_q)
    warnings += unit.gaps.warnings()
    return Discovery(replace(description, warnings=tuple(warnings)), profile, sampler, commander)


def _positive(model_id: int, profile: Profile) -> Literal["import", "export"] | None:
    """The meter models leave the sign to the make. The others count what is produced, as the quirk does."""
    return profile.meter_positive if model_id in METER_MODELS and not profile.invert_p_reading else "export"


async def _with_curve(
    unit: Unit, models: Models, control_id: int, control_points: ControlPoints
) -> ControlPoints:
    """A device with both curve models shows one function twice, so the control's own family is enough."""
    for model_id in (705, 126) if control_id == 704 else (126, 705):
        block = await read_block(unit, models.get(model_id))
        if switch := block.implemented(_CURVE_SWITCHES[model_id]):
            header = {block.registers["ID"]: model_id} if block.implemented("ID") else {}
            return control_points._replace(curve=switch, constants={**control_points.constants, **header})
    return control_points


async def _start_sampling(unit: Unit, models: Models, options: SunSpecOptions) -> tuple[Sampler, Reading]:
    """The first model that gives a voltage, since a device may list one that it leaves empty.

    A meter that is silent for now is not replaced by its inverter, whose output is not the meter's flow.
    """
    kind = next(each for each in _kinds(options) if models.keys() & each)
    tried = []
    for model in (models[each] for each in kind if each in models):
        sampler = Sampler(unit, model, is_meter=options.is_meter)
        tried.append((sampler, await sampler.start()))
        if tried[-1][1].phase_voltages_v:
            return tried[-1]
    return tried[0]


async def _best_family(
    unit: Unit,
    models: Models,
    options: SunSpecOptions,
    profile: Profile,
    reading: Reading,
    check: RatingCheck,
) -> tuple[int, Nameplate, Offer]:
    """The control model with the most revert timers; 704 if they tie, for its revert values."""
    der = await read_der_nameplate(unit, models, len(reading.phase_voltages_v))
    legacy = await read_legacy_nameplate(unit, models)
    families = []
    for control_id, own, other in ((704, der, legacy), (123, legacy, der)):
        stated = complete(own.ratings, other.ratings) if profile.trust_ratings else Ratings()
        sources = {**own.sources, **(other.sources if stated != own.ratings else {})}
        # The kVA rating is a second witness. If the output exceeds both, the output is more likely misread.
        is_misread = stated.rated_kva is not None and (reading.p_kw or 0) > stated.rated_kva
        ratings, doubt = check.believe(stated, stated.rated_kva, None if is_misread else reading.p_kw)
        if is_misread:
            doubt = doubt or overload_warning(stated, reading.p_kw)
        bases, is_doubted = percentage_bases(ratings, options.given, stated)
        nameplate = own._replace(
            ratings=ratings, v_nominal_v=own.v_nominal_v or other.v_nominal_v, doubt=doubt, bases=bases
        )
        offer = Offer(ControlPoints())
        if control_id in models and profile.controllable and not options.is_meter:
            block = await read_block(unit, models[control_id])
            offer = offer_of(control_id, block, bases, profile)
            if profile.trust_ratings:
                offer = offer._replace(
                    control_points=offer.control_points._replace(
                        constants={**offer.control_points.constants, **sources}, can_only_release=is_doubted
                    )
                )
        if not own.offers_p:
            offer = offer._replace(control_points=offer.control_points._replace(p=()), has_p=False)
        if not own.offers_q:
            offer = offer._replace(control_points=offer.control_points._replace(q=()), has_q=False)
        families.append((control_id, nameplate, offer))
    return max(families, key=lambda family: family[2].merit())
