"""A test as you would write it against fairhop. Run it with `pytest examples`.

Four agents run as processes and talk over UDP on loopback:

           +-- left --+
    sensor +          + gateway
           +-- right -+
"""

DIAMOND = {
    "directed": False,
    "nodes": [
        {"id": "sensor", "rate": 4},
        {"id": "left"},
        {"id": "right"},
        {"id": "gateway", "sink": True},
    ],
    "edges": [
        {"source": "sensor", "target": "left"},
        {"source": "sensor", "target": "right"},
        {"source": "left", "target": "gateway"},
        {"source": "right", "target": "gateway"},
    ],
}


def test_the_survivor_takes_over_and_gives_back(fairhop_network):
    network = fairhop_network(DIAMOND, hello=0.2)
    before = network.wait()
    assert before.loads["left"] == before.loads["right"] == 2

    network.kill("left")
    assert network.wait().flows == {("sensor", "right"): 4, ("right", "gateway"): 4}

    network.start("left")
    assert network.wait().flows == before.flows


def test_a_weak_battery_is_spared_despite_loss(fairhop_network):
    network = fairhop_network(DIAMOND, hello=0.2, loss=0.1)
    network.set(node="left", weight=2)
    assert network.wait(verify=True).loads["left"] == 1
