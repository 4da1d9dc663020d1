import pathlib

import pytest
from support import CHANNEL, PATIENCE

import afsp
from afsp import rti

FOM = pathlib.Path(__file__).parents[2] / "rti/examples/vehicles.xml"


def join(name):
    federate = rti.Rti(CHANNEL, key_file=None, interface="lo")
    federate.create_federation("exercise", [FOM], exist_ok=True)
    federate.join("exercise", name=name)
    return federate


def test_two_federates_share_objects_and_interactions_by_region():
    with join("owner") as owner, join("viewer") as viewer:
        handles = viewer.federates("exercise")
        assert (viewer.federations(), list(handles)) == (["exercise"], ["owner", "viewer"])
        view = viewer.create_region({"East": (0, 100)})
        viewer.subscribe_objects("Vehicle", ["Damage"], regions=[view])
        viewer.subscribe_interactions("Fire", regions=[view])
        viewer.publish_interactions("Order", directed_to="Vehicle")
        owner.publish_objects("Vehicle.Tank", ["Damage"])
        owner.publish_interactions("Fire.Salvo")
        owner.subscribe_directed("Vehicle", ["Order"])
        owner.reserve_names(["T1"])
        assert owner.recv(PATIENCE) == rti.NamesReserved(["T1"], True)

        place = owner.create_region({"East": (500, 501), "North": (0, 1)})
        tank = owner.register("Vehicle.Tank", name="T1", regions={"Damage": [place]})
        owner.update(tank, {"Damage": b"unseen"})
        owner.modify_region(place, {"East": (99, 100)})
        assert viewer.recv(PATIENCE) == rti.Discover(tank, "Vehicle", "T1")
        assert viewer.recv(PATIENCE) == rti.Scope(tank, ["Damage"], True)
        viewer.request_update(tank, ["Damage"])
        viewer.send("Order", {"Text": b"fire"}, target=tank)
        assert owner.recv(PATIENCE) == rti.Provide(tank, ["Damage"], b"")
        order = rti.Interaction("Order", {"Text": b"fire"}, b"", handles["viewer"], tank)
        assert owner.recv(PATIENCE) == order
        owner.update(tank, {"Damage": b"none"}, tag=b"t")
        owner.send("Fire.Salvo", {"Target": b"T2", "Count": b"3"}, regions=[place])
        assert viewer.recv(PATIENCE) == rti.Reflect(tank, {"Damage": b"none"}, b"t")
        fire = rti.Interaction("Fire", {"Target": b"T2"}, b"", handles["owner"], None)
        assert viewer.recv(PATIENCE) == fire

        owner.register_point("end", tag=b"now")
        assert owner.recv(PATIENCE) == rti.PointRegistered("end", None)
        for federate in (owner, viewer):
            assert federate.recv(PATIENCE) == rti.PointAnnounced("end", b"now")
            federate.achieve_point("end", successfully=federate is owner)
        assert viewer.recv(PATIENCE) == rti.Synchronized("end", [handles["viewer"]])
        owner.close()
        assert viewer.recv(PATIENCE) == rti.Remove(tank, b"")
    assert list(viewer) == []


def test_an_error_has_the_standards_name_and_the_cause(tmp_path):
    broken = tmp_path / "broken.xml"
    broken.write_text("<objectModel>\n<objects><objectClass/></objects></objectModel>")
    with join("only") as federate:
        with pytest.raises(rti.RtiError, match=r"ErrorReadingFOM: .*broken.xml:2: this <objectC"):
            federate.create_federation("other", [broken])
        with pytest.raises(rti.RtiError) as caught:
            federate.create_region({"East": (5, 2000)})
        assert caught.value.exception == "InvalidRangeBound"
        with pytest.raises(TimeoutError):
            federate.recv(0)
    with pytest.raises(afsp.ClosedError):
        federate.resign()


def test_a_change_of_a_region_that_fails_leaves_nothing_for_the_next():
    with join("owner") as owner, join("viewer") as viewer:
        view = viewer.create_region({"East": (0, 100), "North": (0, 100)})
        with pytest.raises(rti.RtiError):
            viewer.modify_region(view, {"East": (500, 600), "North": (0, 5000)})
        viewer.modify_region(view, {"North": (0, 50)})
        viewer.subscribe_interactions("Fire", regions=[view])
        owner.publish_interactions("Fire")
        owner.send("Fire", {}, regions=[owner.create_region({"East": (0, 1)})])
        assert isinstance(viewer.recv(PATIENCE), rti.Interaction)
