package v1alpha1

import (
	"encoding/json"
	"fmt"
	"strings"
)

const longestRequestID = 63

// decodeRequest reads an annotation's value. id points into the request.
func decodeRequest[R RecoveryRequest | RevertRequest](text string, request *R, id *string) error {
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(request); err != nil {
		return err
	}
	if *id == "" || len(*id) > longestRequestID {
		return fmt.Errorf("its id must have 1 to %d bytes", longestRequestID)
	}
	return nil
}
