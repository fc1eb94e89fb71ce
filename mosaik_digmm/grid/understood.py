"""What the studies make of each of pandapower's tables, columns and power flow options."""

from enum import Enum
from typing import Any, NamedTuple


class Use(Enum):
    FAST = "The fast power flow has it"
    RUNPP = "Each case is solved by runpp"
    SOLVER = "It only says how runpp finds its solution"
    UNUSED = "It cannot change the answer"
    REFUSED = "The network is refused"


class Table(NamedTuple):
    """The `use` of a table that has a row in service, and its columns, parted by spaces.

    A row in service must fill those that are `needed`, and may fill those that are `read`. The
    `unused` ones describe it, or serve short circuits, unbalanced or optimal power flows.
    """

    use: Use
    needed: str = ""
    read: str = ""
    unused: str = ""

    @property
    def columns(self) -> set[str]:
        return set(f"{self.needed} {self.read} {self.unused} {_IN_ANY_TABLE}".split())


class Option(NamedTuple):
    """Its `use` applies unless it has its `usual` value."""

    use: Use
    usual: Any = None


_IN_ANY_TABLE = "in_service name type std_type zone geo"
_POWER_LIMITS = "min_p_mw max_p_mw min_q_mvar max_q_mvar"
_CAPABILITY = "reactive_capability_curve id_q_capability_characteristic curve_style"
_PHASES = "p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar"
_PHASE_RATINGS = "sn_mva sn_a_mva sn_b_mva sn_c_mva"
_LOADING_LIMITS = "max_loading_percent max_loading_percent_nminus1"
_TAPS = """tap_side tap_neutral tap_min tap_max tap_step_percent tap_step_degree tap_pos
    tap_changer_type tap_dependency_table id_characteristic_table tap_dependent_impedance"""
_HEATING = """alpha temperature_degree_celsius tdpf reference_temperature_degree_celsius
    air_temperature_degree_celsius wind_speed_m_per_s wind_angle_degree conductor_outer_diameter_m
    solar_radiation_w_per_sq_m solar_absorptivity emissivity r_theta_kelvin_per_mw
    mc_joule_per_m_k"""
_THYRISTORS = """x_l_ohm x_cvar_ohm thyristor_firing_angle_degree min_angle_degree max_angle_degree
    controllable"""
_CONVERTER = """r_ohm x_ohm r_dc_ohm pl_dc_mw control_mode_ac control_value_ac control_mode_dc
    control_value_dc controllable"""

VOLTAGE_DEPENDENCE = "const_z_p_percent const_i_p_percent const_z_q_percent const_i_q_percent"

TABLES = {
    "bus": Table(Use.FAST, needed="vn_kv", read="min_vm_pu max_vm_pu"),
    "ext_grid": Table(
        Use.FAST,
        needed="bus vm_pu va_degree",
        read="slack_weight",
        unused=f"""{_POWER_LIMITS} controllable s_sc_max_mva s_sc_min_mva rx_max rx_min r0x0_max
            x0x_max""",
    ),
    "load": Table(
        Use.FAST,
        needed="bus p_mw q_mvar scaling",
        read=f"{VOLTAGE_DEPENDENCE} profile",
        unused=f"{_POWER_LIMITS} sn_mva controllable",
    ),
    "sgen": Table(
        Use.FAST,
        needed="bus p_mw q_mvar scaling",
        read=f"{_POWER_LIMITS} {_CAPABILITY} sn_mva profile",
        unused="controllable current_source generator_type k rx kappa lrc_pu max_ik_ka",
    ),
    "gen": Table(
        Use.FAST,
        needed="bus p_mw vm_pu scaling slack",
        read=f"{_POWER_LIMITS} {_CAPABILITY} slack_weight profile",
        unused="""sn_mva controllable min_vm_pu max_vm_pu vn_kv xdss_pu rdss_ohm cos_phi pg_percent
            power_station_trafo""",
    ),
    "storage": Table(
        Use.FAST,
        needed="bus p_mw q_mvar scaling",
        read="profile",
        unused=f"{_POWER_LIMITS} sn_mva controllable soc_percent min_e_mwh max_e_mwh",
    ),
    "motor": Table(
        Use.FAST,
        needed="bus pn_mech_mw loading_percent cos_phi efficiency_percent scaling",
        unused="cos_phi_n efficiency_n_percent lrc_pu vn_kv rx",
    ),
    "asymmetric_load": Table(Use.FAST, needed=f"bus {_PHASES} scaling", unused=_PHASE_RATINGS),
    "asymmetric_sgen": Table(
        Use.FAST, needed=f"bus {_PHASES} scaling", unused=f"{_PHASE_RATINGS} current_source"
    ),
    "shunt": Table(
        Use.FAST,
        needed="bus p_mw q_mvar step",
        read="vn_kv step_dependency_table id_characteristic_table",
        unused="max_step",
    ),
    "ward": Table(Use.FAST, needed="bus ps_mw qs_mvar pz_mw qz_mvar"),
    "xward": Table(
        Use.FAST, needed="bus ps_mw qs_mvar pz_mw qz_mvar r_ohm x_ohm vm_pu", read="slack_weight"
    ),
    "switch": Table(Use.FAST, needed="bus element et closed", read="z_ohm in_ka"),
    "line": Table(
        Use.FAST,
        needed="""from_bus to_bus length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km
            parallel""",
        read=f"max_i_ka df {_LOADING_LIMITS} {_HEATING}",
        unused="r0_ohm_per_km x0_ohm_per_km c0_nf_per_km g0_us_per_km endtemp_degree",
    ),
    "trafo": Table(
        Use.FAST,
        needed="""hv_bus lv_bus sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent pfe_kw i0_percent
            shift_degree parallel df""",
        read=f"""{_LOADING_LIMITS} {_TAPS} tap2_side tap2_neutral tap2_min tap2_max tap2_pos
            tap2_step_percent tap2_step_degree tap2_changer_type leakage_resistance_ratio_hv
            leakage_reactance_ratio_hv autoTap autoTapSide autoTapSetp""",
        unused="""vector_group vk0_percent vkr0_percent mag0_percent mag0_rx si0_hv_partial xn_ohm
            rn_ohm pt_percent oltc power_station_unit""",
    ),
    "trafo3w": Table(
        Use.FAST,
        needed="""hv_bus mv_bus lv_bus sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv
            vk_hv_percent vk_mv_percent vk_lv_percent vkr_hv_percent vkr_mv_percent vkr_lv_percent
            pfe_kw i0_percent shift_mv_degree shift_lv_degree""",
        read=f"{_LOADING_LIMITS} {_TAPS} tap_at_star_point loss_side",
        unused="""vector_group vk0_hv_percent vk0_mv_percent vk0_lv_percent vkr0_hv_percent
            vkr0_mv_percent vkr0_lv_percent vk0_x vkr0_x""",
    ),
    "impedance": Table(
        Use.FAST,
        needed="from_bus to_bus sn_mva rft_pu xft_pu rtf_pu xtf_pu gf_pu bf_pu gt_pu bt_pu",
        unused="rft0_pu xft0_pu rtf0_pu xtf0_pu gf0_pu bf0_pu gt0_pu bt0_pu",
    ),
    "dcline": Table(
        Use.FAST,
        needed="from_bus to_bus p_mw loss_percent loss_mw vm_from_pu vm_to_pu",
        read="min_p_mw max_p_mw min_q_from_mvar max_q_from_mvar min_q_to_mvar max_q_to_mvar",
    ),
    # controllers.py says which kinds are run, and how.
    "controller": Table(Use.FAST, read="object order level", unused="initial_run recycle"),
    "svc": Table(Use.RUNPP, needed="bus", read=f"{_THYRISTORS} set_vm_pu"),
    "tcsc": Table(Use.RUNPP, needed="from_bus to_bus", read=f"{_THYRISTORS} set_p_to_mw"),
    "ssc": Table(
        Use.RUNPP,
        needed="bus r_ohm x_ohm",
        read="set_vm_pu vm_internal_pu va_internal_degree controllable",
    ),
    "vsc": Table(Use.RUNPP, needed="bus bus_dc", read=f"{_CONVERTER} ref_bus"),
    "vsc_stacked": Table(Use.RUNPP, needed="bus bus_dc_plus bus_dc_minus", read=_CONVERTER),
    # Its name in pandapower 3.2.
    "b2b_vsc": Table(Use.RUNPP, needed="bus bus_dc_plus bus_dc_minus", read=_CONVERTER),
    "bus_dc": Table(Use.RUNPP, needed="vn_kv", unused="min_vm_pu max_vm_pu"),
    "line_dc": Table(
        Use.RUNPP,
        needed="from_bus_dc to_bus_dc length_km r_ohm_per_km parallel",
        read=f"g_us_per_km {_HEATING}",
        unused="max_i_ka df max_loading_percent",
    ),
    "source_dc": Table(Use.RUNPP, needed="bus_dc vm_pu"),
    "load_dc": Table(Use.RUNPP, needed="bus_dc p_dc_mw scaling", unused="controllable"),
    # runpp leaves these converters out in silence. The second is their name in pandapower 3.2.
    "vsc_bipolar": Table(Use.REFUSED),
    "bi_vsc": Table(Use.REFUSED),
    "measurement": Table(Use.UNUSED),
    "poly_cost": Table(Use.UNUSED),
    "pwl_cost": Table(Use.UNUSED),
    "group": Table(Use.UNUSED),
}

OPTIONS = {
    "calculate_voltage_angles": Option(Use.FAST),
    "consider_line_temperature": Option(Use.FAST),
    "neglect_open_switch_branches": Option(Use.FAST),
    "switch_rx_ratio": Option(Use.FAST),
    "trafo_model": Option(Use.FAST),
    "trafo3w_losses": Option(Use.FAST),
    "voltage_depend_loads": Option(Use.FAST),
    "distributed_slack": Option(Use.RUNPP, False),
    "enforce_p_lims": Option(Use.RUNPP, False),
    "enforce_q_lims": Option(Use.RUNPP, False),
    "p_lim_default": Option(Use.RUNPP, 1e9),
    "q_lim_default": Option(Use.RUNPP, 1e9),
    "tdpf": Option(Use.RUNPP, False),
    "trafo_loading": Option(Use.RUNPP, "current"),
    # These act only through enforce_q_lims and tdpf.
    "delta": Option(Use.FAST),
    "delta_q": Option(Use.FAST),
    "tdpf_delay_s": Option(Use.FAST),
    "tdpf_update_r_theta": Option(Use.FAST),
    # Start values are kept for the matrices too, as a network may not converge without them.
    "init": Option(Use.FAST),
    "init_va_degree": Option(Use.FAST),
    "init_vm_pu": Option(Use.FAST),
    "max_iteration": Option(Use.FAST),
    "algorithm": Option(Use.SOLVER),
    "lightsim2grid": Option(Use.SOLVER),
    "permc_spec": Option(Use.SOLVER),
    "pv_bus_model": Option(Use.SOLVER),
    "tolerance_mva": Option(Use.SOLVER),
    "use_umfpack": Option(Use.SOLVER),
    # These are kept from runpp: each case is solved afresh, and an outage may island buses.
    "check_connectivity": Option(Use.UNUSED),
    "copy_constraints_to_ppc": Option(Use.UNUSED),
    "init_results": Option(Use.UNUSED),
    "numba": Option(Use.UNUSED),
    "recycle": Option(Use.UNUSED),
    "run_control": Option(Use.UNUSED),
    "v_debug": Option(Use.UNUSED),
    "ac": Option(Use.REFUSED, True),
    "mode": Option(Use.REFUSED, "pf"),
    "only_v_results": Option(Use.REFUSED, False),
}


def options_with(use: Use, options: dict[str, Any]) -> dict[str, Any]:
    """Those of a network's `user_pf_options` to which this use applies."""
    found = {}
    for name, value in options.items():
        if name not in OPTIONS or OPTIONS[name].use is not use:
            continue
        usual = OPTIONS[name].usual
        given = bool(value) if isinstance(usual, bool) else value
        if usual is None or given != usual:
            found[name] = value
    return found
