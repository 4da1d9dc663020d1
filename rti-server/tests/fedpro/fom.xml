<?xml version="1.0" encoding="UTF-8"?>
<objectModel xmlns="http://standards.ieee.org/IEEE1516-2025">
  <objects>
    <objectClass>
      <name>HLAobjectRoot</name>
      <objectClass>
        <name>User</name>
        <directedInteraction><name>HLAinteractionRoot.Say</name></directedInteraction>
        <dimensions><dimension>Room</dimension></dimensions>
        <attribute><name>Mood</name><transportation>HLAreliable</transportation></attribute>
      </objectClass>
    </objectClass>
  </objects>
  <interactions>
    <interactionClass>
      <name>HLAinteractionRoot</name>
      <interactionClass>
        <name>Say</name>
        <dimensions><dimension>Room</dimension></dimensions>
        <transportation>HLAreliable</transportation>
        <parameter><name>Text</name></parameter>
      </interactionClass>
    </interactionClass>
  </interactions>
  <dimensions>
    <dimension><name>Room</name><upperBound>100</upperBound></dimension>
  </dimensions>
</objectModel>
