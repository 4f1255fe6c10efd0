<?xml version="1.0" encoding="UTF-8"?>
<!-- Images leave phasecycle as scaled integers: add no AutoScale, Extract or FloatTo gadget. -->
<configuration>
  <version>2</version>
  <readers>
    <!-- Unlike the core AcquisitionReader, this one decodes compressed readouts. -->
    <reader><dll>gadgetron_mricore</dll><classname>GadgetIsmrmrdAcquisitionMessageReader</classname></reader>
    <reader><dll>gadgetron_core_readers</dll><classname>WaveformReader</classname></reader>
  </readers>
  <writers>
    <writer><dll>gadgetron_dicom</dll><classname>DicomImageWriter</classname></writer>
  </writers>
  <stream>
    <external>
      <execute name="gadgets" target="field_map" type="python"/>
      <configuration>
        <!-- Settings go here, like this: <property name="fat_spectrum" value="ismrm2012"/> -->
        <property name="gadgetron_dicom_writer" value="on"/>
      </configuration>
    </external>
    <gadget>
      <name>DicomFinish</name>
      <dll>gadgetron_dicom</dll>
      <classname>DicomFinishGadget</classname>
    </gadget>
  </stream>
</configuration>
