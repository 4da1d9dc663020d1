<?xml version="1.0" encoding="UTF-8"?>
<objectModel xmlns="http://standards.ieee.org/IEEE1516-2025">
  <modelIdentification>
    <name>AFSP geography</name>
    <type>FOM</type>
    <version>1</version>
    <description>Gives the classes of RPR FOM 2 that have a place a latitude and a longitude, for regions.</description>
  </modelIdentification>
  <objects>
    <objectClass>
      <name>HLAobjectRoot</name>
      <objectClass>
        <name>BaseEntity</name>
        <dimensions><dimension>AFSPlatitude</dimension><dimension>AFSPlongitude</dimension></dimensions>
      </objectClass>
      <objectClass>
        <name>EmbeddedSystem</name>
        <objectClass>
          <name>RadioTransmitter</name>
          <dimensions><dimension>AFSPlatitude</dimension><dimension>AFSPlongitude</dimension></dimensions>
        </objectClass>
      </objectClass>
    </objectClass>
  </objects>
  <interactions>
    <interactionClass>
      <name>HLAinteractionRoot</name>
      <interactionClass>
        <name>WeaponFire</name>
        <dimensions><dimension>AFSPlatitude</dimension><dimension>AFSPlongitude</dimension></dimensions>
      </interactionClass>
      <interactionClass>
        <name>MunitionDetonation</name>
        <dimensions><dimension>AFSPlatitude</dimension><dimension>AFSPlongitude</dimension></dimensions>
      </interactionClass>
    </interactionClass>
  </interactions>
  <dimensions>
    <dimension>
      <name>AFSPlatitude</name>
      <upperBound>1800000</upperBound>
      <normalization>floor((degrees north + 90) * 10000), on WGS 84</normalization>
      <value>Excluded</value>
    </dimension>
    <dimension>
      <name>AFSPlongitude</name>
      <upperBound>3600000</upperBound>
      <normalization>floor((degrees east + 180) * 10000), on WGS 84</normalization>
      <value>Excluded</value>
    </dimension>
  </dimensions>
</objectModel>
