"""Taking observations from an MQTT broker. docs/mqtt.md describes what is promised."""
