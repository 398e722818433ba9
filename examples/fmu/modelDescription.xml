<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="Tank" guid="{twinopt-tank}" variableNamingConvention="structured"
                     numberOfEventIndicators="0">
  <ModelExchange modelIdentifier="tank"/>
  <CoSimulation modelIdentifier="tank" canHandleVariableCommunicationStepSize="true"/>
  <DefaultExperiment startTime="0" stopTime="10"/>
  <ModelVariables>
    <ScalarVariable name="tank.level" valueReference="0" causality="output" initial="exact"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="der(tank.level)" valueReference="1"><Real derivative="1"/></ScalarVariable>
    <ScalarVariable name="tank.area" valueReference="2" causality="parameter" variability="fixed"><Real start="2" min="0.1"/></ScalarVariable>
    <ScalarVariable name="valve" valueReference="3" causality="parameter" variability="fixed"><Real start="1" min="0"/></ScalarVariable>
    <ScalarVariable name="flow[1]" valueReference="4" causality="parameter" variability="fixed"><Real start="0.25"/></ScalarVariable>
    <ScalarVariable name="flow[2]" valueReference="5" causality="parameter" variability="fixed"><Real start="0.75"/></ScalarVariable>
    <ScalarVariable name="tank.rim" valueReference="6" causality="parameter" variability="fixed"><Real start="100"/></ScalarVariable>
    <ScalarVariable name="noise" valueReference="7" causality="parameter" variability="fixed"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="pumps" valueReference="8" causality="parameter" variability="fixed"><Integer start="1"/></ScalarVariable>
    <ScalarVariable name="seed" valueReference="9" causality="parameter" variability="fixed"><Integer start="0"/></ScalarVariable>
  </ModelVariables>
  <ModelStructure>
    <Outputs><Unknown index="1"/></Outputs>
    <Derivatives><Unknown index="2"/></Derivatives>
    <InitialUnknowns><Unknown index="2"/></InitialUnknowns>
  </ModelStructure>
</fmiModelDescription>
